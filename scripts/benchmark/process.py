"""Starts the programs that the benchmark needs, and makes sure that they end."""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

STOP_SECONDS_MAX = 60

Command = Sequence[str | Path]


class BenchmarkError(Exception):
    """The run cannot give a figure that deserves trust."""


@dataclass(frozen=True)
class Usage:
    seconds: float
    peak_mib: float


def progress(message: str) -> None:
    print(message, file=sys.stderr)


def output_of(command: Command, env: Mapping[str, str] | None = None) -> str:
    result = subprocess.run(command, env=env, capture_output=True, text=True, check=False)
    if result.returncode != 0:
        raise BenchmarkError(f"{command[0]} failed:\n{result.stdout}{result.stderr}")
    return result.stdout


def gnu_time() -> str:
    if not (path := shutil.which("gtime") or shutil.which("time")):
        raise BenchmarkError("GNU time is not installed; it is `time` in Debian, `gnu-time` in Homebrew")
    return path


def output_and_usage(command: Command, env: Mapping[str, str]) -> tuple[str, Usage]:
    """Asks GNU time, since the peak memory of a direct child includes that of this interpreter."""
    with tempfile.NamedTemporaryFile("r") as peak_kib:
        started = time.monotonic()
        output = output_of([gnu_time(), "--format=%M", f"--output={peak_kib.name}", *command], env)
        return output, Usage(time.monotonic() - started, int(peak_kib.read()) / 1024)


@contextmanager
def running(
    command: Command, env: Mapping[str, str], *, stops_with_stdin: bool = False
) -> Iterator[tuple[str, int]]:
    """Runs a program for the length of the block, and yields the first line that it prints and its id."""
    with subprocess.Popen(
        command, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        assert process.stdin and process.stdout
        try:
            line = process.stdout.readline().strip()
            # A failed command prints its error where the expected line would be.
            if not line or line.startswith('{"error"'):
                raise BenchmarkError(f"`{command[1]}` did not start. {line}")
            yield line, process.pid
        finally:
            process.stdin.close()
            if not stops_with_stdin:
                process.terminate()
            try:
                process.wait(STOP_SECONDS_MAX)
            except subprocess.TimeoutExpired:
                process.kill()
