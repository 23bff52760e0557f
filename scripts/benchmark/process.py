"""Starts the programs that the benchmark needs, and makes sure that they end."""

import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

STOP_SECONDS_MAX = 60

Command = Sequence[str | Path]


class BenchmarkError(Exception):
    """The run cannot give a figure that deserves trust."""


def output_of(command: Command, env: Mapping[str, str] | None = None) -> str:
    result = subprocess.run(command, env=env, capture_output=True, text=True, check=False)
    if result.returncode != 0:
        raise BenchmarkError(f"{command[0]} failed:\n{result.stdout}{result.stderr}")
    return result.stdout


@contextmanager
def running(command: Command, env: Mapping[str, str], *, stops_with_stdin: bool = False) -> Iterator[str]:
    """Runs a program for the length of the block, and yields the first line that it prints."""
    with subprocess.Popen(
        command, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        assert process.stdin and process.stdout
        try:
            line = process.stdout.readline().strip()
            # A failed command prints its error where the expected line would be.
            if not line or line.startswith('{"error"'):
                raise BenchmarkError(f"`{command[1]}` did not start. {line}")
            yield line
        finally:
            process.stdin.close()
            if not stops_with_stdin:
                process.terminate()
            try:
                process.wait(STOP_SECONDS_MAX)
            except subprocess.TimeoutExpired:
                process.kill()
