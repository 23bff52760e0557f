"""Reads untrusted JSON."""

import json
from typing import Any

DOCUMENT_BYTES_MAX = 1024 * 1024

Document = dict[str, Any]


def parse(text: str | bytes) -> Document:
    """Gives an empty document unless the text is a JSON object within the size limit."""
    try:
        return as_object(json.loads(text)) if len(text) <= DOCUMENT_BYTES_MAX else {}
    except (ValueError, RecursionError):
        return {}


def as_object(value: object) -> Document:
    return value if isinstance(value, dict) else {}
