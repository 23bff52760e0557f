"""Reads which release this installation may have."""

from dataclasses import dataclass
from datetime import datetime

from ._document import Document, as_object, optional, required, time_field
from ._errors import require


@dataclass(frozen=True)
class Release:
    """A release, and its file for this system."""

    version: str
    channel: str | None
    changelog: str
    size_bytes: int
    sha256: str
    file_name: str | None
    signature: str | None
    """The vendor's own signature of the file, if one was published."""


@dataclass(frozen=True)
class Update:
    """The server's answer to an update check. It is not signed."""

    release: Release | None
    """The newest release that fits the license and this system. It may be the one that is installed."""
    is_newer: bool | None
    """Whether the release is newer than the `version` setting; None without either."""
    download_url: str | None
    """Good for 24 hours. None if there is no release, or a `refusal`."""
    refusal: str | None
    """Why there is no download, such as `NOT_ACTIVATED` or `UPDATES_ENDED`."""
    latest_version: str | None
    """The highest version of all, which the license may not cover."""
    updates_until: datetime | None


def read_update(answer: Document) -> Update:
    require("release" in answer, "MALFORMED")
    release, file = answer["release"], as_object(answer.get("file"))
    return Update(
        release=None if release is None else _read_release(as_object(release), file),
        is_newer=optional(answer, "is_newer", bool),
        download_url=optional(answer, "download_url", str),
        refusal=optional(answer, "refusal", str),
        latest_version=optional(answer, "latest_version", str),
        updates_until=time_field(answer, "updates_until"),
    )


def _read_release(release: Document, file: Document) -> Release:
    return Release(
        version=required(release, "version", str),
        channel=optional(release, "channel", str),
        changelog=required(release, "changelog", str),
        size_bytes=required(release, "size_bytes", int),
        sha256=required(release, "sha256", str),
        file_name=optional(file, "name", str),
        signature=optional(file, "signature", str),
    )
