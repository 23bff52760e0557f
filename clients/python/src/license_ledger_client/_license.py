"""Reads signed tokens and license files."""

import re
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from ._document import Document, as_object, parse, time_field
from ._errors import Invalid, require
from ._keys import PinnedKeys

_PASTED_SPACE = r"[\s\u200b-\u200f\u202a-\u202e\u2060\ufeff]+"


@dataclass(frozen=True)
class License:
    """What the server signed."""

    tier: str
    features: tuple[str, ...]
    expires_at: datetime | None
    """When the license ends; None for a lifetime license."""
    valid_until: datetime | None
    """When this token or file stops being valid; None only for a lifetime license's file."""
    claims: Document = field(repr=False)
    """Every signed field."""
    offline: str | None = None
    """Why the cached token was used, if it was."""
    cache_error: str | None = None
    """Why a fresh token was not cached, in which case the product may not run offline."""

    def has(self, feature: str) -> bool:
        return feature in self.features


@dataclass(frozen=True)
class Token:
    """Its times are in Unix seconds."""

    license: License
    issued_at: int
    valid_until: int


@dataclass(frozen=True)
class Verifier:
    """Checks that a pinned key signed a token or file, and that it is for this product and device."""

    keys: PinnedKeys
    brand: str
    product: str
    hardware_id: str

    def token(self, token: Document, key: str) -> Token:
        """Checks everything except expiry, which the caller judges."""
        claims = {name: value for name, value in token.items() if name != "signature"}
        self._verify(claims, token.get("signature"), "device_token")
        require(claims.get("hardware_id") == self.hardware_id, "WRONG_DEVICE")
        require(names_key(claims, key), "WRONG_KEY")
        issued_at, valid_until = time_field(claims, "issued_at"), time_field(claims, "valid_until")
        if issued_at is None or valid_until is None:
            raise Invalid("MALFORMED")
        license = _license(claims, time_field(claims, "expires_at"), valid_until)
        return Token(license, int(issued_at.timestamp()), int(valid_until.timestamp()))

    def file(self, text: str | bytes, now: float) -> License:
        """Reads only the signed part of a license file. The rest is unsigned, and only for display."""
        signed = as_object(parse(text).get("signature"))
        claims = as_object(signed.get("payload"))
        self._verify(claims, signed.get("signature"), "license_file")
        require(claims.get("is_active") is True, "INACTIVE")
        valid_until = expires_at = time_field(claims, "expiry_date")
        if expires_at:
            # Vendors write the year 9999 for "never", and datetime ends there.
            room = datetime.max.replace(tzinfo=expires_at.tzinfo) - expires_at
            valid_until = expires_at + min(timedelta(days=claims.get("grace_days") or 0), room)
        license = _license(claims, expires_at, valid_until)
        require(valid_until is None or now < valid_until.timestamp(), "EXPIRED")
        return license

    def _verify(self, claims: Document, signature: object, kind: str) -> None:
        self.keys.verify(claims, signature)
        require(claims.get("kind") == kind, "WRONG_KIND")
        require(claims.get("brand") == self.brand, "WRONG_BRAND")
        # A file that was downloaded for no product in particular names the base of the license's edition.
        require(self.product in (claims.get("product_slug"), claims.get("edition")), "WRONG_PRODUCT")


def names_key(token: Document, key: str) -> bool:
    """Whether the token is for this key. Like the server, it ignores case and surrounding space."""
    signed = token.get("license_key")
    return isinstance(signed, str) and re.fullmatch(f"(?ai:{re.escape(signed)})", trim_key(key)) is not None


def trim_key(key: str) -> str:
    """Removes the space, visible or not, that pasting leaves around a key."""
    return re.sub(rf"\A{_PASTED_SPACE}|{_PASTED_SPACE}\Z", "", key)


def _license(claims: Document, expires_at: datetime | None, valid_until: datetime | None) -> License:
    tier, features = claims.get("tier"), claims.get("features")
    if not isinstance(tier, str) or not isinstance(features, list):
        raise Invalid("MALFORMED")
    return License(tier, tuple(features), expires_at, valid_until, claims)
