"""Two nodes write to one brand, so they take turns at its counter and outdate each other's caches."""

from ..bench import Bench
from ..pgbench import Baseline
from ..throughput import Result, Throughput, measure


def work(bench: Bench) -> Throughput:
    return Throughput(
        title="Activation, two nodes",
        script="activate.lua",
        keys=bench.busy.keys,
        baseline=Baseline.INSERT,
        ratio_min=0,
        statements_max=4.99,
        events_per_request=1,
        nodes=2,
    )


def run(bench: Bench) -> Result:
    return measure(bench, work(bench))
