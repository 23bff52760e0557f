"""Every status check goes to Postgres, as for a key that is seldom checked."""

from ..measure import Bench, Result, Throughput, measure
from ..pgbench import Baseline


def run(bench: Bench) -> Result:
    work = Throughput(
        title="Status, cache off",
        script="status.lua",
        keys=bench.keys.busy,
        baseline=Baseline.READ,
        ratio_min=0.3,
        statements_max=1,
        settings={"LEDGER_CACHE_MIB": "0"},
    )
    return measure(bench, work)
