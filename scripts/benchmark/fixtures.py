"""Ledgers filled with data, each in its own folder. A large one takes long to load, so it is loaded once."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .ledger import Ledger
from .population import Population, populate
from .postgres import private_postgres
from .process import output_of, progress

KEYS_FILE = "keys.txt"
LOADED_MARK = "loaded"
TABLES_FOLDER = "data/postgres/cluster/base"
# What docs/operating/scaling.md advises. The baselines run under them too.
LARGE_LEDGER_SETTINGS = {"shared_buffers": "4GB", "max_wal_size": "8GB"}


@dataclass(frozen=True)
class Fixture:
    """A ledger with its Postgres running and no node, and the file of its license keys."""

    ledger: Ledger
    keys: Path

    def read_into_system_cache(self) -> None:
        """A small ledger warms up within a run. A large one that starts cold would measure the disk."""
        databases = (self.keys.parent / TABLES_FOLDER).iterdir()
        for file in [file for database in databases for file in database.glob("[0-9]*") if file.is_file()]:
            with file.open("rb") as table, Path(os.devnull).open("wb") as nowhere:
                shutil.copyfileobj(table, nowhere)


@dataclass(frozen=True)
class FixtureCache:
    binary: Path
    folder: Path

    @contextmanager
    def original(self, population: Population) -> Iterator[Fixture]:
        """Opens the cached ledger itself, for work that changes nothing or too little to be worth a copy."""
        with self._open(self._load_once(population)) as loaded:
            yield loaded

    @contextmanager
    def copy(self, population: Population, settings: Mapping[str, str] | None = None) -> Iterator[Fixture]:
        """`settings` are for the copy's Postgres."""
        original = self._load_once(population)
        with self.scratch() as scratch:
            output_of(["cp", "-a", original, scratch])
            # Otherwise the disk would still be writing the copy during the measurement.
            os.sync()
            if settings:
                self._configure(scratch / original.name, settings)
            with self._open(scratch / original.name) as loaded:
                yield loaded

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A temporary folder on the ledgers' disk."""
        with tempfile.TemporaryDirectory(prefix="scratch-", dir=self.folder) as folder:
            yield Path(folder)

    def _load_once(self, population: Population) -> Path:
        folder = self.folder / f"{population.licenses}-licenses-{population.activations}-activations"
        if not (folder / LOADED_MARK).exists():
            progress(f"Loading {population.licenses:,} licenses and {population.activations:,} activations")
            if folder.exists():
                shutil.rmtree(folder)
            folder.mkdir()
            if population.is_large:
                self._configure(folder, LARGE_LEDGER_SETTINGS)
            with self._open(folder) as loaded:
                populate(loaded.ledger, population, loaded.keys)
            (folder / LOADED_MARK).touch()
        return folder

    def _configure(self, folder: Path, settings: Mapping[str, str]) -> None:
        """Takes effect when Postgres next starts."""
        with self._open(folder) as opened:
            for setting, value in settings.items():
                opened.ledger.database.query(f"ALTER SYSTEM SET {setting} = '{value}'")

    @contextmanager
    def _open(self, folder: Path) -> Iterator[Fixture]:
        with private_postgres(self.binary, folder / "data") as database:
            yield Fixture(Ledger(self.binary, database, folder / "data"), folder / KEYS_FILE)
