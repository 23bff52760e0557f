import json
import os
import secrets
import time
from collections.abc import Callable
from dataclasses import replace

from ._cache import Cache
from ._document import Document, as_object, parse
from ._errors import Invalid, LicenseError, Refused, SetupError, Unreachable, require
from ._hardware import hardware_id
from ._keys import PinnedKeys
from ._license import License, Verifier, has_ended, names_key
from ._server import VERDICTS, Server, header

# How far the clock may go back, since clocks drift and are then corrected.
CLOCK_TOLERANCE_SECONDS = 5 * 60


class Client:
    """Licenses one product on this device. Every failure is a `LicenseError`."""

    def __init__(
        self,
        url: str,
        brand: str,
        product: str,
        public_keys: str,
        *,
        api_key: str | None = None,
        bearer_token: str | None = None,
        version: str | None = None,
        machine_id: str | None = None,
        cache_dir: str | os.PathLike[str] | None = None,
        timeout: float = 10,
        clock: Callable[[], float] = time.time,
    ) -> None:
        """Checks the settings, without contacting the server.

        Args:
            url: The server's root, without `/api/v1`.
            brand: The brand's slug.
            product: The product's slug.
            public_keys: The text of `/.well-known/license-keys.json`, or one or more public keys in PEM.
            api_key: For a product that sets `require_api_key`. Ship only a key whose scope is `product`.
            bearer_token: A member's login token, for a product with `require_member`. Needs `version`.
            version: The product's version, which the server compares with the license's `allowed_versions`.
            machine_id: Replaces the system's machine id, as in a container. It is hashed in the same way.
            cache_dir: By default, `license-ledger` in the user's folder for application state.
            timeout: Seconds for each request as a whole.
            clock: Gives Unix time; for tests.
        """
        if bearer_token and version is None:
            raise SetupError("bearer_token needs version too")
        device = hardware_id(brand, product, machine_id)
        self._verifier = Verifier(PinnedKeys(public_keys), brand, product, device)
        self._server = Server(url, api_key, timeout)
        self._cache = Cache(cache_dir, device)
        self._authorization = f"Bearer {header('bearer_token', bearer_token)}" if bearer_token else None
        self._version, self._clock = version, clock

    @property
    def hardware_id(self) -> str:
        """The name under which this device holds its seat."""
        return self._verifier.hardware_id

    def activate(self, key: str) -> License:
        """Takes a seat, unless this device has one. Needs the server."""
        if self._authorization:
            request = self._request(key, "hardware_id")
            return self._fetch_token(key, "/license/validate", request, self._authorization)
        # Ask for a token first: only that checks the version, and a refused version must take no seat.
        try:
            return self._refresh(key)
        except Refused as refusal:
            if refusal.code != "NOT_ACTIVATED":
                raise
        self._ask(key, "/products/activations", self._request(key))
        return self._refresh(key)

    def check(self, key: str) -> License:
        """Gets a fresh token, or uses the cached one. It never takes a seat, so a freed seat stays free."""
        try:
            return self._refresh(key)
        except Unreachable as unreachable:
            try:
                return self._cached(key, unreachable.cause)
            except Invalid as invalid:
                raise Invalid(invalid.code, unreachable.cause) from None
        except Refused as refusal:
            if refusal.code in VERDICTS:
                raise
            try:
                return self._cached(key, refusal.message)
            except LicenseError as error:
                raise refusal from error

    def deactivate(self, key: str) -> None:
        """Frees this device's seat, if it has one, and drops its token. Needs the server."""
        try:
            if not self._ask(key, "/products/deactivations", self._request(key)).get("deactivated_at"):
                raise Unreachable("the answer is no deactivation")
        except Refused as refusal:
            if refusal.code != "ACTIVATION_NOT_FOUND":
                raise
        self._forget(key)

    def verify_file(self, text: str | bytes) -> License:
        """Verifies a downloaded license file, which is bound to no device and cannot be revoked."""
        return self._verifier.file(text, self._clock())

    def _request(self, key: str, device_field: str = "instance_identifier") -> Document:
        return {"license_key": key, "product_slug": self._verifier.product, device_field: self.hardware_id}

    def _refresh(self, key: str) -> License:
        return self._fetch_token(key, "/products/tokens", self._request(key), None)

    def _fetch_token(self, key: str, path: str, request: Document, authorization: str | None) -> License:
        """The nonce proves that the token is fresh, so this does not check it against the local clock."""
        request["nonce"] = secrets.token_hex(16)
        if self._version is not None:
            request["version"] = self._version
        signed = as_object(self._ask(key, path, request, authorization).get("license_token"))
        try:
            token = self._verifier.token(signed, key)
        except Invalid as flaw:
            raise Unreachable(f"the answer has no good token ({flaw})") from flaw
        if signed.get("nonce") != request["nonce"]:
            raise Unreachable("the answer is to another request")
        try:
            # The server's time replaces the last one seen, which a wrong clock may have pushed ahead.
            self._cache.store(json.dumps(signed), token.issued_at)
        except SetupError as error:
            return replace(token.license, cache_error=str(error))
        return token.license

    def _ask(self, key: str, path: str, request: Document, authorization: str | None = None) -> Document:
        try:
            return self._server.post(path, request, authorization)
        except Refused as refusal:
            if refusal.code in VERDICTS:
                self._forget(key)
            raise

    def _forget(self, key: str) -> None:
        """Deletes the cached token only if it is this key's, so that a mistyped key does not remove it."""
        if names_key(parse(self._cache.token() or b""), key):
            self._cache.drop_token()

    def _cached(self, key: str, cause: str) -> License:
        text = self._cache.token()
        if text is None:
            raise Unreachable(cause)
        token = self._verifier.token(parse(text), key)
        noted = self._cache.last_seen()
        if noted is None:
            raise Invalid("MALFORMED")
        now, last_seen = self._clock(), max(noted, token.issued_at)
        require(last_seen - now <= CLOCK_TOLERANCE_SECONDS, "CLOCK_SET_BACK")
        # Save the time before checking expiry, so that setting the clock back cannot revive the token.
        if now > last_seen:
            self._cache.note_time(now)
        require(not has_ended(token.license, max(now, last_seen)), "EXPIRED")
        return replace(token.license, offline=cause)
