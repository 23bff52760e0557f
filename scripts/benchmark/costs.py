"""What a request costs Postgres, and how long the node waits. It explains a ratio, and has no target."""

from collections.abc import Mapping
from dataclasses import dataclass

from .api import Api
from .postgres import Database

WAL_SQL = "SELECT wal_bytes / 1024, wal_fpi FROM pg_stat_wal"
BLOCKS_SQL = "SELECT blks_read FROM pg_stat_database WHERE datname = current_database()"
STATEMENTS = {"Key lookup µs": "key", "Load µs": "load", "Append µs": "append"}


@dataclass(frozen=True)
class Costs:
    title: str
    per_request: Mapping[str, float]
    meets_targets: bool = True

    def rows(self) -> list[dict[str, str]]:
        cells = {name: f"{value:,.1f}" for name, value in self.per_request.items()}
        return [{"For each request": self.title} | cells]


def counters(database: Database, api: Api) -> dict[str, float]:
    """Running totals. Postgres reports its own up to a second late."""
    kib, full_pages = database.query(WAL_SQL).split("|")
    return {
        "WAL KiB": float(kib),
        "Whole pages in WAL": float(full_pages),
        "Pages read": float(database.query(BLOCKS_SQL)),
    } | {heading: 1e6 * api.statement_seconds(name) for heading, name in STATEMENTS.items()}
