"""The operator writes a bundle for an auditor."""

from pathlib import Path

from ..bench import Bench
from ..population import BRAND_SLUG
from ..whole_log import Result, WholeLog, measure


def export_to(folder: Path) -> list[str]:
    return ["audit", "export", "--brand", BRAND_SLUG, "--out", str(folder)]


def run(bench: Bench) -> Result:
    return measure(bench, WholeLog("audit export", lambda _, folder: export_to(folder)))
