"""New sites activate across many keys of one brand, which share its log's counter."""

from ..bench import Bench
from ..pgbench import Baseline
from ..throughput import Result, Throughput, measure


def work(bench: Bench) -> Throughput:
    return Throughput(
        title="Activation, busy keys",
        script="activate.lua",
        keys=bench.busy.keys,
        baseline=Baseline.INSERT,
        ratio_min=0.35,
        statements_max=4.99,
        events_per_request=1,
    )


def run(bench: Bench) -> Result:
    return measure(bench, work(bench))
