"""The ledger under test: its commands and its nodes."""

import json
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .api import Api
from .postgres import Database, clean_environment
from .process import BenchmarkError, Usage, output_and_usage, output_of, running


@dataclass(frozen=True)
class Ledger:
    binary: Path
    database: Database
    data_folder: Path

    def run(self, *arguments: str) -> Any:
        return json.loads(output_of([self.binary, *arguments], self._environment()))

    def run_measured(self, *arguments: str) -> tuple[Any, Usage]:
        output, usage = output_and_usage([self.binary, *arguments], self._environment())
        return json.loads(output), usage

    @contextmanager
    def serve(self, settings: Mapping[str, str]) -> Iterator[Api]:
        with running([self.binary, "serve"], {**self._environment(), **settings}) as (greeting, pid):
            yield Api(json.loads(greeting)["url"], pid)

    def event_count(self) -> int:
        return int(self.database.query("SELECT sum(size) FROM logs"))

    def wait_for_checkpoint(self, seconds_max: int) -> None:
        deadline = time.monotonic() + seconds_max
        while self._checkpointed_count() < self.event_count():
            if time.monotonic() > deadline:
                raise BenchmarkError(f"the log had no checkpoint {seconds_max} s after its last write")
            time.sleep(0.1)

    def _checkpointed_count(self) -> int:
        newest = "SELECT max(size) AS size FROM proofs.checkpoints GROUP BY brand"
        return int(self.database.query(f"SELECT coalesce(sum(size), 0) FROM ({newest}) newest"))

    def _environment(self) -> dict[str, str]:
        return clean_environment() | {
            "DATABASE_URL": self.database.url,
            "LEDGER_DATA_DIR": str(self.data_folder),
            "LEDGER_LISTEN": "127.0.0.1:0",
            "LEDGER_RATE_LIMITS": "off",
            "LEDGER_LOG": "warn",
        }
