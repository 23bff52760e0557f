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
from .compare import compare
from .fixtures import FixtureCache
from .load import CONNECTIONS, Load
from .postgres import private_postgres
from .process import BenchmarkError, gnu_time, progress
from .report import Outcome, tables
from .scenarios import COMPARABLE, SCENARIOS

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
    add("--binary", type=_executable, help="measure this binary instead of building the release one")
    add("--against", type=_executable, metavar="BINARY", help="compare with this binary, not with Postgres")
    add("--duration", type=_positive, default=5, help="seconds per run (default: %(default)s)")
    add("--rounds", type=_positive, default=3, help="runs per figure (default: %(default)s)")
    add("--keys", type=_positive, default=10_000, help="busy license keys (default: %(default)s)")
    add("--events", type=_positive, default=1_000_000, help="in the audited log (default: %(default)s)")
    add("--licenses", type=_positive, default=100_000, help="in the large ledger (default: %(default)s)")
    add("--keep", type=Path, metavar="DIR", help="keep the loaded ledgers here, and reuse those that are")
    add("--scenario", action="append", choices=SCENARIOS, help="may be repeated (default: all)")
    options = parser.parse_args()
    available = COMPARABLE if options.against else SCENARIOS
    options.scenario = options.scenario or list(available)
    if not set(options.scenario) <= set(available):
        parser.error(f"--against works only with these scenarios: {', '.join(COMPARABLE)}")
    return options


def _executable(text: str) -> Path:
    path = Path(text).resolve()
    if not (path.is_file() and os.access(path, os.X_OK)):
        raise argparse.ArgumentTypeError(f"{text} is not an executable file")
    return path


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("must be a whole number, at least 1")
    return int(text)


def _run(options: argparse.Namespace) -> list[Outcome]:
    if not shutil.which("wrk"):
        raise BenchmarkError("wrk is not installed; its Debian and Homebrew package is `wrk`")
    gnu_time()
    binary = options.binary or _build_release()

    with ExitStack() as cleanup:
        folder = options.keep or cleanup.enter_context(tempfile.TemporaryDirectory(prefix="ledger-bench-"))
        bench = _bench(binary, Path(folder), options, cleanup)
        with bench.fixtures.scratch() as scratch, private_postgres(binary, scratch / "data") as database:
            postgres_version = database.query("SHOW server_version")
        other = options.against and _bench(options.against, Path(folder) / "against", options, cleanup)
        results: list[Outcome] = []
        for name in SCENARIOS:
            if name in options.scenario:
                progress(f"Measuring {name}")
                results.append(compare(bench, other, COMPARABLE[name]) if other else SCENARIOS[name](bench))

    print(
        f"{os.cpu_count()} cores, Postgres {postgres_version} with fsync and synchronous_commit on.\n"
        f"Medians of {options.rounds} runs. Requests: {options.keys:,} busy keys, {CONNECTIONS} connections, "
        f"{options.duration} s a run.\n\n{tables(results)}"
    )
    return results


def _bench(binary: Path, folder: Path, options: argparse.Namespace, cleanup: ExitStack) -> Bench:
    folder.mkdir(parents=True, exist_ok=True)
    fixtures, load = FixtureCache(binary, folder.resolve()), Load(options.duration, options.rounds)
    return Bench(fixtures, load, options.keys, options.events, options.licenses, cleanup)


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
