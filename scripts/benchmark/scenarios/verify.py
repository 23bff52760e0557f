"""The operator checks the log, the read models and the vault in the database."""

from ..bench import Bench
from ..whole_log import Result, WholeLog, measure


def run(bench: Bench) -> Result:
    return measure(bench, WholeLog("audit verify", lambda *_: ["audit", "verify"], ratio_max=15))
