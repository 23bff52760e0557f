"""Every status check goes to Postgres, as for a key that is seldom checked."""

from ..bench import Bench
from ..pgbench import Baseline
from ..throughput import Result, Throughput, measure


def work(bench: Bench) -> Throughput:
    return Throughput(
        title="Status, cache off",
        script="status.lua",
        keys=bench.busy.keys,
        baseline=Baseline.READ,
        ratio_min=0.45,
        statements_max=1,
        settings={"LEDGER_CACHE_MIB": "0"},
    )


def run(bench: Bench) -> Result:
    return measure(bench, work(bench))
