"""Installed products check keys that are checked often, so the node's cache answers."""

from ..measure import Bench, Result, Throughput, measure
from ..pgbench import Baseline


def run(bench: Bench) -> Result:
    work = Throughput(
        title="Status, busy keys",
        script="status.lua",
        keys=bench.keys.busy,
        baseline=Baseline.READ,
        ratio_min=0.3,
        statements_max=1,
    )
    return measure(bench, work)
