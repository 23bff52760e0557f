"""Sends a node HTTP load."""

import json
import os
import secrets
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from .load import CONNECTIONS, THREADS
from .process import BenchmarkError, Command, output_of

LUA_FOLDER = Path(__file__).parent / "lua"
# More than a measurement uses, since larger batches load a ledger sooner.
LOADING_CONNECTIONS = 256
LOADING_PER_SECOND_MIN = 100


@dataclass(frozen=True)
class WrkRun:
    requests: int
    per_second: float
    p95_ms: float


def run_wrk(url: str, script: str, keys: Path, seconds: int, shared_by: int = 1) -> WrkRun:
    """Fails unless every request succeeded, since a refusal is cheaper than the work."""
    connections, threads = CONNECTIONS // shared_by, max(1, THREADS // shared_by)
    report = _wrk(url, script, [keys, secrets.token_hex(4)], connections, threads, seconds)
    try:
        summary = json.loads(report.splitlines()[-1])
    except json.JSONDecodeError:
        raise BenchmarkError(f"wrk did not run {script}:\n{report}") from None
    if summary["failures"] or not summary["requests"]:
        raise BenchmarkError(f"requests failed or went unanswered:\n{report}")
    return WrkRun(summary["requests"], summary["requests"] / summary["seconds"], summary["p95_ms"])


def run_wrk_on_each(urls: Sequence[str], script: str, keys: Path, seconds: int) -> WrkRun:
    """Shares the connections evenly between several nodes."""
    with ThreadPoolExecutor(len(urls)) as pool:
        runs = list(pool.map(lambda url: run_wrk(url, script, keys, seconds, len(urls)), urls))
    return WrkRun(
        sum(run.requests for run in runs),
        sum(run.per_second for run in runs),
        max(run.p95_ms for run in runs),
    )


def send_exactly(
    count: int, url: str, script: str, *arguments: str | Path, connections: int = LOADING_CONNECTIONS
) -> None:
    """For a script that is built on `quota.lua`. Fails at the first request that does."""
    if count:
        seconds_max = 60 + count // LOADING_PER_SECOND_MIN
        _wrk(url, script, [str(count), *arguments], connections, threads=1, seconds=seconds_max)


def _wrk(url: str, script: str, arguments: Command, connections: int, threads: int, seconds: int) -> str:
    return output_of(
        [
            "wrk",
            f"--connections={connections}",
            f"--threads={threads}",
            f"--duration={seconds}s",
            "--timeout=10s",
            f"--script={LUA_FOLDER / script}",
            url,
            "--",
            *arguments,
        ],
        {"PATH": os.environ["PATH"], "LUA_PATH": str(LUA_FOLDER / "?.lua")},
    )
