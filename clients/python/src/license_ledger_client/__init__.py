"""Activates a product against license-ledger, and keeps it licensed offline."""

from ._client import Client
from ._errors import Invalid, LicenseError, Refused, SetupError, Unreachable
from ._license import License
from ._update import Release, Update

__all__ = [
    "Client",
    "Invalid",
    "License",
    "LicenseError",
    "Refused",
    "Release",
    "SetupError",
    "Unreachable",
    "Update",
]
