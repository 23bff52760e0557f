"""What a scenario is given."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from .fixtures import Fixture, FixtureCache
from .ledger import Ledger
from .load import Load
from .pgbench import Pgbench
from .population import Population


@dataclass(frozen=True)
class BusyLedger:
    """A ledger with no node running. The files have one license key a line, each with one active site."""

    ledger: Ledger
    keys: Path
    single_key: Path
    pgbench: Pgbench


@dataclass(frozen=True)
class Bench:
    fixtures: FixtureCache
    load: Load
    busy_keys: int
    events: int
    licenses: int
    cleanup: ExitStack

    @cached_property
    def busy(self) -> BusyLedger:
        """Shared by the scenarios that send requests."""
        return self.cleanup.enter_context(self.fresh_busy())

    @contextmanager
    def fresh_busy(self) -> Iterator[BusyLedger]:
        licenses = self.busy_keys + 1
        with self.fixtures.copy(Population(licenses, activations=licenses)) as loaded:
            yield self._prepared(loaded)

    @contextmanager
    def large_ledger(self, licenses: int) -> Iterator[BusyLedger]:
        """Ten activations for each license. The full size is too large to copy, so writes to it persist."""
        population = Population(licenses, 10 * licenses, is_large=True)
        open_fixture = self.fixtures.original if licenses == self.licenses else self.fixtures.copy
        with open_fixture(population) as loaded:
            loaded.read_into_system_cache()
            yield self._prepared(loaded)

    def _prepared(self, loaded: Fixture) -> BusyLedger:
        keys, single_key = loaded.keys.with_name("busy-keys.txt"), loaded.keys.with_name("single-key.txt")
        first, _, others = loaded.keys.read_text().partition("\n")
        single_key.write_text(first)
        keys.write_text(others)
        pgbench = Pgbench.prepare(loaded.ledger.database, self.busy_keys)
        return BusyLedger(loaded.ledger, keys, single_key, pgbench)
