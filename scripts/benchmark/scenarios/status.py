"""Installed products check keys that are checked often, so the node's cache answers."""

from ..bench import Bench
from ..pgbench import Baseline
from ..throughput import Result, Throughput, measure


def work(bench: Bench) -> Throughput:
    return Throughput(
        title="Status, busy keys",
        script="status.lua",
        keys=bench.busy.keys,
        baseline=Baseline.READ,
        ratio_min=1.2,
        statements_max=1,
    )


def run(bench: Bench) -> Result:
    return measure(bench, work(bench))
