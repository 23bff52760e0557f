"""Stores the last token and the latest time seen.

They are separate files, so that a process that saves the time cannot restore a token that another deleted.
"""

import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ._document import DOCUMENT_BYTES_MAX
from ._errors import SetupError


class Cache:
    def __init__(self, folder: str | os.PathLike[str] | None, hardware_id: str) -> None:
        """Files are named by hardware id, since products share the folder and machines may share a home."""
        self._folder = _state_folder() / "license-ledger" if folder is None else Path(folder)
        self._token = self._folder / f"{hardware_id}.token"
        self._seen = self._folder / f"{hardware_id}.seen"

    def token(self) -> bytes | None:
        return self._read(self._token)

    def last_seen(self) -> int | None:
        seconds = self._read(self._seen) or b""
        return int(seconds) if re.fullmatch(rb"\d{1,18}", seconds) else None

    def store(self, token: str, issued_at: float) -> None:
        self.note_time(issued_at)
        self._write(self._token, token)

    def note_time(self, time: float) -> None:
        self._write(self._seen, str(int(time)))

    def drop_token(self) -> None:
        with self._naming_faults():
            self._token.unlink(missing_ok=True)

    def _read(self, path: Path) -> bytes | None:
        with self._naming_faults(), suppress(FileNotFoundError, NotADirectoryError), path.open("rb") as file:
            return file.read(DOCUMENT_BYTES_MAX)
        return None

    def _write(self, path: Path, text: str) -> None:
        with self._naming_faults():
            self._folder.mkdir(parents=True, exist_ok=True)
            # mkstemp gives the file mode 0600.
            descriptor, temporary = tempfile.mkstemp(dir=self._folder)
            try:
                with open(descriptor, "wb") as file:
                    file.write(text.encode())
                    file.flush()
                    os.fsync(descriptor)
                os.replace(temporary, path)
            except BaseException:
                Path(temporary).unlink(missing_ok=True)
                raise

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
