"""Loads temporary ledgers through the API, then measures requests beside pgbench, and the audit commands
beside psql's COPY, on the same Postgres. Prints each median beside its baseline. Exits with 1 if a request
fails or a target is missed. The ledgers are made under TMPDIR, which should be on the kind of disk you want
to measure.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from .bench import Bench
from .load import CONNECTIONS, Load
from .postgres import private_postgres
from .process import BenchmarkError, gnu_time, progress
from .report import Outcome, tables
from .scenarios import SCENARIOS
from .shelf import Shelf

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
    add("--events", type=_positive, default=1_000_000, help="in the audited log (default: %(default)s)")
    add("--licenses", type=_positive, default=100_000, help="in the large ledger (default: %(default)s)")
    add("--keep", type=Path, metavar="DIR", help="keep the loaded ledgers here, and reuse those that are")
    add("--scenario", action="append", choices=SCENARIOS, help="may be repeated (default: all)")
    return parser.parse_args()


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("must be a whole number, at least 1")
    return int(text)


def _run(options: argparse.Namespace) -> list[Outcome]:
    if not shutil.which("wrk"):
        raise BenchmarkError("wrk is not installed; its Debian and Homebrew package is `wrk`")
    gnu_time()
    binary = options.binary.resolve() if options.binary else _build_release()
    load = Load(options.duration, options.rounds)

    with ExitStack() as cleanup:
        folder = options.keep or cleanup.enter_context(tempfile.TemporaryDirectory(prefix="ledger-bench-"))
        shelf = Shelf(binary, Path(folder).resolve())
        shelf.folder.mkdir(parents=True, exist_ok=True)
        with shelf.scratch() as scratch, private_postgres(binary, scratch / "data") as database:
            postgres_version = database.query("SHOW server_version")
        bench = Bench(shelf, load, options.keys, options.events, options.licenses, cleanup)
        results = []
        for name in SCENARIOS:
            if name in (options.scenario or SCENARIOS):
                progress(f"Measuring {name}")
                results.append(SCENARIOS[name](bench))

    print(
        f"{os.cpu_count()} cores, Postgres {postgres_version} with fsync and synchronous_commit on.\n"
        f"Medians of {load.rounds} runs. Requests: {options.keys:,} busy keys, {CONNECTIONS} connections, "
        f"{load.seconds} s a run.\n\n{tables(results)}"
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
