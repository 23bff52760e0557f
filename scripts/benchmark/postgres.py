"""The Postgres cluster that both the server and its baselines run on."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import urlsplit

from .process import BenchmarkError, output_of, running

DURABILITY_SETTINGS = ("fsync", "synchronous_commit")


def clean_environment() -> dict[str, str]:
    """Leaves out the caller's settings, so that a run can never write to a real ledger."""
    return {name: os.environ[name] for name in ("PATH", "HOME") if name in os.environ}


@dataclass(frozen=True)
class Database:
    url: str
    tools_path: str

    def run_tool(self, name: str, *arguments: str | Path) -> str:
        environment = clean_environment() | {"PATH": self.tools_path}
        return output_of([name, *arguments, self.url], environment)

    def query(self, sql: str) -> str:
        return self.run_tool("psql", "--no-psqlrc", "--no-align", "--tuples-only", "-c", sql).strip()

    def create_sibling(self, name: str) -> "Database":
        self.query(f"DROP DATABASE IF EXISTS {name}")
        self.query(f"CREATE DATABASE {name}")
        return replace(self, url=urlsplit(self.url)._replace(path=f"/{name}").geturl())


@contextmanager
def private_postgres(binary: Path, data_folder: Path) -> Iterator[Database]:
    """The product's own Postgres."""
    report_and_wait = 'echo "$DATABASE_URL $PATH"; cat'
    with running(
        [binary, "db", "exec", "--", "sh", "-c", report_and_wait],
        clean_environment() | {"LEDGER_DATA_DIR": str(data_folder), "LEDGER_LOG": "warn"},
        stops_with_stdin=True,
    ) as (line, _):
        url, _, tools_path = line.partition(" ")
        database = Database(url, tools_path)
        for setting in DURABILITY_SETTINGS:
            if (value := database.query(f"SHOW {setting}")) != "on":
                raise BenchmarkError(f"{setting} is {value}; figures count only with it on")
        yield database
