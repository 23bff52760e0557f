"""An auditor checks a bundle, with no database."""

from pathlib import Path

from ..bench import Bench
from ..ledger import Ledger
from ..whole_log import Result, WholeLog, measure
from .export import export_to


def run(bench: Bench) -> Result:
    return measure(bench, WholeLog("audit verify --bundle", _export_first))


def _export_first(ledger: Ledger, folder: Path) -> list[str]:
    ledger.run(*export_to(folder))
    return ["audit", "verify", "--bundle", str(folder)]
