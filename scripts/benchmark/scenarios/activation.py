"""New sites activate across many keys of one brand, which share its log's counter."""

from ..measure import Bench, Result, Throughput, measure
from ..pgbench import Baseline


def run(bench: Bench) -> Result:
    work = Throughput(
        title="Activation, busy keys",
        script="activate.lua",
        keys=bench.keys.busy,
        baseline=Baseline.INSERT,
        ratio_min=0.1,
        statements_max=4.99,
        events_per_request=1,
    )
    return measure(bench, work)
