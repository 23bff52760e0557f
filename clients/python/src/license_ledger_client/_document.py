"""Reads JSON that anyone may have written."""

import json
from typing import Any

DOCUMENT_BYTES_MAX = 1024 * 1024

Document = dict[str, Any]


def parse(text: str | bytes) -> Document:
    """Empty, unless the text is a JSON object of a sane size."""
    try:
        return as_object(json.loads(text)) if len(text) <= DOCUMENT_BYTES_MAX else {}
    except (ValueError, RecursionError):
        return {}


def as_object(value: object) -> Document:
    return value if isinstance(value, dict) else {}
