"""The operator makes the read models again from the log."""

from ..bench import Bench
from ..whole_log import Result, WholeLog, measure


def run(bench: Bench) -> Result:
    # A rebuild leaves each key's rows side by side, which would flatter whatever is measured next.
    work = WholeLog("audit rebuild", lambda *_: ["audit", "rebuild"], ratio_max=30, changes_ledger=True)
    return measure(bench, work)
