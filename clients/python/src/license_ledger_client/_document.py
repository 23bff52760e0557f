"""Reads untrusted JSON."""

import json
import re
from datetime import datetime
from typing import Any, TypeVar

from ._errors import Invalid

DOCUMENT_BYTES_MAX = 1024 * 1024

Document = dict[str, Any]
T = TypeVar("T")

_TIME = re.compile(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(?:\.(\d+))?(Z|[+-]\d\d:\d\d)")


def parse(text: str | bytes) -> Document:
    """Gives an empty document unless the text is a JSON object within the size limit."""
    if len(text) > DOCUMENT_BYTES_MAX:
        return {}
    try:
        # Some editors save a byte order mark first, which `loads` skips only in bytes.
        return as_object(json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text))
    except (ValueError, RecursionError):
        return {}


def as_object(value: object) -> Document:
    return value if isinstance(value, dict) else {}


def required(document: Document, name: str, kind: type[T]) -> T:
    value = document.get(name)
    if not isinstance(value, kind):
        raise Invalid("MALFORMED")
    return value


def optional(document: Document, name: str, kind: type[T]) -> T | None:
    return None if document.get(name) is None else required(document, name, kind)


def time_field(document: Document, name: str) -> datetime | None:
    text = optional(document, name, str)
    if text is None:
        return None
    if not (parts := _TIME.fullmatch(text)):
        raise Invalid("MALFORMED")
    try:
        # Python 3.10 reads neither the Z nor a fraction of just any length.
        return datetime.fromisoformat(f"{parts[1]}.{parts[2] or '':0<6.6}{parts[3].replace('Z', '+00:00')}")
    except ValueError as error:
        raise Invalid("MALFORMED") from error


def without_nulls(document: Document) -> Document:
    return {name: value for name, value in document.items() if value is not None}
