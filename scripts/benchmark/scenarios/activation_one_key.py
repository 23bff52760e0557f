"""New sites all activate on one unlimited key, as an agency's do, so its stream grows long."""

from ..measure import Bench, Result, Throughput, measure
from ..pgbench import Baseline


def run(bench: Bench) -> Result:
    work = Throughput(
        title="Activation, one key",
        script="activate.lua",
        keys=bench.keys.single,
        baseline=Baseline.INSERT,
        ratio_min=0.1,
        statements_max=4.99,
        events_per_request=1,
    )
    return measure(bench, work)
