"""What a scenario is given."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from .ledger import Ledger
from .load import Load
from .pgbench import Pgbench
from .population import Population
from .shelf import Loaded, Shelf


@dataclass(frozen=True)
class BusyLedger:
    """A ledger with no node running. The files have one license key a line, each with one active site."""

    ledger: Ledger
    keys: Path
    single_key: Path
    pgbench: Pgbench


@dataclass(frozen=True)
class Bench:
    shelf: Shelf
    load: Load
    busy_keys: int
    events: int
    licenses: int
    cleanup: ExitStack

    @cached_property
    def busy(self) -> BusyLedger:
        """Shared by the scenarios that send requests."""
        licenses = self.busy_keys + 1
        loaded = self.cleanup.enter_context(self.shelf.copy(Population(licenses, activations=licenses)))
        return self._prepared(loaded)

    @contextmanager
    def sized(self, licenses: int) -> Iterator[BusyLedger]:
        """With ten activations for each license. The largest is too large to copy, and keeps what it gets."""
        population = Population(licenses, 10 * licenses, is_large=True)
        with (self.shelf.original if licenses == self.licenses else self.shelf.copy)(population) as loaded:
            loaded.read_into_system_cache()
            yield self._prepared(loaded)

    def _prepared(self, loaded: Loaded) -> BusyLedger:
        keys, single_key = loaded.keys.with_name("busy-keys.txt"), loaded.keys.with_name("single-key.txt")
        first, _, others = loaded.keys.read_text().partition("\n")
        single_key.write_text(first)
        keys.write_text(others)
        pgbench = Pgbench.prepare(loaded.ledger.database, self.busy_keys)
        return BusyLedger(loaded.ledger, keys, single_key, pgbench)
