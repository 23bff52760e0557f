"""What a ledger takes on disk, and how many pages an activation reads when little of it is in memory. Neither
moves with the machine's speed."""

import time
from collections.abc import Mapping
from dataclasses import dataclass

from ..bench import Bench
from ..fixtures import Fixture
from ..population import Population
from ..postgres import Database
from ..process import BenchmarkError
from ..report import Limit, Limits
from ..wrk import send_exactly

POPULATION = Population(licenses=10_000, activations=100_000)
SHARED_BUFFERS = "16MB"
WARM_UP_ACTIVATIONS = 1_000
ACTIVATIONS = 3_000
PAGES_MAX = 8
BYTES_MAX = 1_250
DISCONNECT_SECONDS_MAX = 10

TABLES_SQL = """SELECT relid::regclass, pg_table_size(relid), pg_indexes_size(relid),
    heap_blks_read + coalesce(toast_blks_read, 0), coalesce(idx_blks_read, 0) + coalesce(tidx_blks_read, 0)
    FROM pg_statio_user_tables ORDER BY pg_total_relation_size(relid) DESC"""
OTHER_SESSIONS_SQL = """SELECT count(*) FROM pg_stat_activity
    WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"""


@dataclass(frozen=True)
class Table:
    row_bytes: float
    index_bytes: float
    row_pages_read: float
    index_pages_read: float


@dataclass(frozen=True)
class Breakdown:
    tables: Mapping[str, Table]
    meets_targets: bool = True

    def rows(self) -> list[dict[str, str]]:
        return [
            {
                "Table": name,
                "Bytes of rows": f"{table.row_bytes:.0f}",
                "Bytes of indexes": f"{table.index_bytes:.0f}",
                "Pages of rows": f"{table.row_pages_read:.1f}",
                "Pages of indexes": f"{table.index_pages_read:.1f}",
            }
            for name, table in self.tables.items()
            if table.row_bytes + table.index_bytes >= 2
        ]


def run(bench: Bench) -> Limits:
    with bench.fixtures.copy(POPULATION, {"shared_buffers": SHARED_BUFFERS, "autovacuum": "off"}) as loaded:
        events, at_rest = loaded.ledger.event_count(), _tables(loaded.ledger.database)
        before, after = _activate(loaded, WARM_UP_ACTIVATIONS), _activate(loaded, ACTIVATIONS)
    tables = {
        name: Table(
            table.row_bytes / events,
            table.index_bytes / events,
            (after[name].row_pages_read - before[name].row_pages_read) / ACTIVATIONS,
            (after[name].index_pages_read - before[name].index_pages_read) / ACTIVATIONS,
        )
        for name, table in at_rest.items()
    }
    pages = sum(table.row_pages_read + table.index_pages_read for table in tables.values())
    size = sum(table.row_bytes + table.index_bytes for table in tables.values())
    memory = f"{SHARED_BUFFERS} of shared_buffers, no cache"
    return Limits(
        [
            Limit("Read by a cold activation", pages, PAGES_MAX, "pages", memory),
            Limit("All tables and indexes, for each event", size, BYTES_MAX, "bytes", f"{events:,} events"),
        ],
        details=[Breakdown(tables)],
    )


def _activate(loaded: Fixture, count: int) -> dict[str, Table]:
    """Activates new sites on random keys, and returns the counters after that."""
    ledger = loaded.ledger
    events_before = ledger.event_count()
    with ledger.serve({"LEDGER_CACHE_MIB": "0"}) as api:
        send_exactly(count, api.url, "activate_exactly.lua", loaded.keys, str(events_before), connections=32)
    if (events := ledger.event_count() - events_before) != count:
        raise BenchmarkError(f"{count:,} activations appended {events:,} events")
    # A session reports its last reads when it ends.
    deadline = time.monotonic() + DISCONNECT_SECONDS_MAX
    while ledger.database.query(OTHER_SESSIONS_SQL) != "0":
        if time.monotonic() > deadline:
            raise BenchmarkError("the node's sessions outlived it")
        time.sleep(0.1)
    return _tables(ledger.database)


def _tables(database: Database) -> dict[str, Table]:
    rows = (line.split("|") for line in database.query(TABLES_SQL).splitlines())
    return {name: Table(*map(float, figures)) for name, *figures in rows}
