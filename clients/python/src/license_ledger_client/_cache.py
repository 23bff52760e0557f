"""Stores what a device knows, in files that all the clients share.

They are separate files, so that a process that saves the time cannot restore a token that another deleted.
"""

import json
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

from ._document import DOCUMENT_BYTES_MAX, Document, parse
from ._errors import SetupError

# The signed token; the latest time seen; how the local clock differs from the server's; the activation's id;
# and the secret of the offline files.
Entry = Literal["token", "seen", "clock", "seat", "offline"]


class Cache:
    def __init__(self, folder: str | os.PathLike[str] | None, hardware_id: str) -> None:
        self._folder = _state_folder() / "license-ledger" if folder is None else Path(folder)
        self._hardware_id = hardware_id

    def read(self, entry: Entry) -> bytes | None:
        missing = suppress(FileNotFoundError, NotADirectoryError)
        with self._naming_faults(), missing, self._path(entry).open("rb") as file:
            return file.read(DOCUMENT_BYTES_MAX)
        return None

    def document(self, entry: Entry) -> Document:
        """Gives an empty document for an entry that is missing or damaged."""
        return parse(self.read(entry) or b"")

    def remove(self, entry: Entry) -> None:
        with self._naming_faults():
            self._path(entry).unlink(missing_ok=True)

    def write(self, entry: Entry, value: Document | int) -> None:
        with self._naming_faults():
            self._folder.mkdir(parents=True, exist_ok=True)
            # mkstemp gives the file mode 0600.
            descriptor, temporary = tempfile.mkstemp(dir=self._folder)
            try:
                with open(descriptor, "wb") as file:
                    file.write(json.dumps(value).encode())
                    file.flush()
                    os.fsync(descriptor)
                os.replace(temporary, self._path(entry))
            except BaseException:
                Path(temporary).unlink(missing_ok=True)
                raise

    def _path(self, entry: Entry) -> Path:
        """Files are named by hardware id, since products share the folder and machines may share a home."""
        return self._folder / f"{self._hardware_id}.{entry}"

    @contextmanager
    def _naming_faults(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise SetupError(f"The license cache in {self._folder} cannot be used: {error}") from error


def _state_folder() -> Path:
    if sys.platform == "win32":
        folder = os.environ.get("LOCALAPPDATA", "")
    elif sys.platform == "darwin":
        folder = os.path.expanduser("~/Library/Application Support")
    else:
        named = os.environ.get("XDG_STATE_HOME", "")
        folder = named if os.path.isabs(named) else os.path.expanduser("~/.local/state")
    if not os.path.isabs(folder):
        raise SetupError("This user has no home folder; set cache_dir")
    return Path(folder)
