"""Fills a ledger through the real API."""

from dataclasses import dataclass
from pathlib import Path

from .ledger import Ledger
from .process import BenchmarkError
from .wrk import send_exactly

BRAND_SLUG = "acme"
PRODUCT_SLUG = "editor"
EVENTS_PER_LICENSE = 2
ACTIVATIONS_PER_LICENSE = 8
CHECKPOINT_SECONDS_MAX = 600
# A large ledger's activations go to this many keys at a time. They fit the cache, so it loads sooner.
RECENT_KEYS = 20_000


@dataclass(frozen=True)
class Population:
    """One brand's customers. Each has a key with one license of unlimited seats."""

    licenses: int
    activations: int
    is_large: bool = False
    """Runs on a Postgres that is sized for it, and gets its activations one range of keys at a time."""

    @staticmethod
    def of_events(events: int) -> "Population":
        licenses = max(1, events // (EVENTS_PER_LICENSE + ACTIVATIONS_PER_LICENSE))
        return Population(licenses, licenses * ACTIVATIONS_PER_LICENSE)

    @property
    def events(self) -> int:
        """Not counting the few that set up the brand."""
        return self.licenses * EVENTS_PER_LICENSE + self.activations


def populate(ledger: Ledger, population: Population, keys: Path) -> None:
    """Writes the license keys to `keys`, one a line, and leaves the ledger checkpointed and idle."""
    api_key = ledger.run("brand", "create", BRAND_SLUG, "--name", "Acme")["api_key"]
    with ledger.serve({}) as api:
        with api.connect() as connection:
            product = {"slug": PRODUCT_SLUG, "name": "Editor", "duration_days": 365}
            connection.post("/brands/products", product, api_key)
        events_before = ledger.event_count()
        send_exactly(population.licenses, api.url, "load_licenses.lua", keys, PRODUCT_SLUG, api_key)
        spread = [str(RECENT_KEYS)] if population.is_large else []
        send_exactly(population.activations, api.url, "load_activations.lua", keys, *spread)
        if (events := ledger.event_count() - events_before) != population.events:
            raise BenchmarkError(f"loading appended {events:,} events, not {population.events:,}")
        ledger.wait_for_checkpoint(CHECKPOINT_SECONDS_MAX)
    ledger.database.query("VACUUM ANALYZE")
    ledger.database.query("CHECKPOINT")
