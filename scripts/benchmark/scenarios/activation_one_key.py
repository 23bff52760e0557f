"""New sites all activate on one unlimited key, as an agency's do, so its stream grows long."""

from ..bench import Bench
from ..pgbench import Baseline
from ..throughput import Result, Throughput, measure


def work(bench: Bench) -> Throughput:
    return Throughput(
        title="Activation, one key",
        script="activate.lua",
        keys=bench.busy.single_key,
        baseline=Baseline.INSERT,
        ratio_min=0.25,
        statements_max=4.99,
        events_per_request=1,
    )


def run(bench: Bench) -> Result:
    return measure(bench, work(bench))
