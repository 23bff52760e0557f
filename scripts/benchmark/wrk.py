"""Sends a node HTTP load."""

import json
import os
import secrets
from dataclasses import dataclass
from pathlib import Path

from .load import CONNECTIONS, THREADS
from .process import BenchmarkError, output_of

LUA_FOLDER = Path(__file__).parent / "lua"


@dataclass(frozen=True)
class WrkRun:
    requests: int
    per_second: float
    p95_ms: float


def run_wrk(url: str, script: str, keys: Path, seconds: int) -> WrkRun:
    """Fails unless every request succeeded, since a refusal is cheaper than the work."""
    run_id = secrets.token_hex(4)
    report = output_of(
        [
            "wrk",
            f"--connections={CONNECTIONS}",
            f"--threads={THREADS}",
            f"--duration={seconds}s",
            "--timeout=10s",
            f"--script={LUA_FOLDER / script}",
            url,
            "--",
            keys,
            run_id,
        ],
        {"PATH": os.environ["PATH"], "LUA_PATH": str(LUA_FOLDER / "?.lua")},
    )
    try:
        summary = json.loads(report.splitlines()[-1])
    except json.JSONDecodeError:
        raise BenchmarkError(f"wrk did not run {script}:\n{report}") from None
    if summary["failures"] or not summary["requests"]:
        raise BenchmarkError(f"requests failed or went unanswered:\n{report}")
    return WrkRun(summary["requests"], summary["requests"] / summary["seconds"], summary["p95_ms"])
