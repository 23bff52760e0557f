"""Loads a temporary ledger through its API, then runs wrk against it and pgbench against the same
Postgres. Prints each median beside its baseline. Exits with 1 if a request fails or a target is
missed. The ledger is made under TMPDIR, which should be on the kind of disk you want to measure.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from .customers import load_customers
from .ledger import Ledger
from .load import CONNECTIONS, Load
from .measure import Bench, Result
from .pgbench import Pgbench
from .postgres import private_postgres
from .process import BenchmarkError
from .report import table
from .scenarios import SCENARIOS

REPOSITORY = Path(__file__).resolve().parents[2]


def main() -> int:
    options = _parse_options()
    try:
        results = _run(options)
    except (BenchmarkError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0 if all(result.meets_targets for result in results) else 1


def _parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    add = parser.add_argument
    add("--binary", type=Path, help="measure this binary instead of building the release one")
    add("--duration", type=_positive, default=5, help="seconds per run (default: %(default)s)")
    add("--rounds", type=_positive, default=3, help="runs per figure (default: %(default)s)")
    add("--keys", type=_positive, default=10_000, help="busy license keys (default: %(default)s)")
    add("--scenario", action="append", choices=SCENARIOS, help="may be repeated (default: all)")
    return parser.parse_args()


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("must be a whole number, at least 1")
    return int(text)


def _run(options: argparse.Namespace) -> list[Result]:
    if not shutil.which("wrk"):
        raise BenchmarkError("wrk is not installed; its Debian and Homebrew package is `wrk`")
    binary = options.binary.resolve() if options.binary else _build_release()
    load = Load(options.duration, options.rounds)

    with tempfile.TemporaryDirectory(prefix="ledger-bench-") as folder:
        data_folder = Path(folder, "data")
        with private_postgres(binary, data_folder) as database:
            pgbench = Pgbench.prepare(database, options.keys)
            ledger = Ledger(binary, database, data_folder)
            _progress(f"Loading {options.keys:,} license keys")
            bench = Bench(ledger, load_customers(ledger, options.keys, Path(folder)), pgbench, load)
            results = []
            for name in SCENARIOS:
                if name in (options.scenario or SCENARIOS):
                    _progress(f"Measuring {name}")
                    results.append(SCENARIOS[name](bench))
            postgres_version = database.query("SHOW server_version")

    print(
        f"{os.cpu_count()} cores, Postgres {postgres_version} with fsync and synchronous_commit on.\n"
        f"{options.keys:,} busy keys, {CONNECTIONS} connections, "
        f"median of {load.rounds} x {load.seconds} s.\n\n{table(results)}"
    )
    return results


def _build_release() -> Path:
    build = subprocess.run(
        ["cargo", "build", "--release", "--locked", "--message-format=json-render-diagnostics"],
        cwd=REPOSITORY,
        stdout=subprocess.PIPE,
        text=True,
        check=False,
    )
    for message in map(json.loads, build.stdout.splitlines()):
        if message.get("executable") and message["target"]["name"] == "license-ledger":
            return Path(message["executable"])
    raise BenchmarkError("cargo did not build the binary")


def _progress(message: str) -> None:
    print(message, file=sys.stderr)
