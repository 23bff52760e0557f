"""The baselines: the least that Postgres can be asked to do for a read and for a write."""

import re
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

from .load import CONNECTIONS, THREADS
from .postgres import Database
from .process import BenchmarkError

SQL_FOLDER = Path(__file__).parent / "sql"


class Baseline(Enum):
    """Each value names a script in the `sql` folder."""

    READ = "read"
    INSERT = "insert"


@dataclass(frozen=True)
class Pgbench:
    database: Database
    row_count: int

    @staticmethod
    def prepare(beside: Database, row_count: int) -> "Pgbench":
        database = beside.create_sibling("baseline")
        variables = ("--set=ON_ERROR_STOP=1", f"--set=row_count={row_count}")
        database.run_tool("psql", "--no-psqlrc", *variables, "--file", SQL_FOLDER / "tables.sql")
        return Pgbench(database, row_count)

    def per_second(self, baseline: Baseline, seconds: int) -> float:
        report = self.database.run_tool(
            "pgbench",
            "--no-vacuum",
            "--protocol=prepared",
            f"--client={CONNECTIONS}",
            f"--jobs={THREADS}",
            f"--time={seconds}",
            f"--define=row_count={self.row_count}",
            f"--file={SQL_FOLDER / baseline.value}.sql",
        )
        if not (rate := re.search(r"^tps = ([\d.]+)", report, re.MULTILINE)):
            raise BenchmarkError(f"pgbench printed no rate:\n{report}")
        return float(rate[1])
