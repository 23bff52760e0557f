import os
import platform as system
import re
import secrets
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

from ._cache import Cache
from ._document import Document, as_object, parse, time_field
from ._errors import Invalid, LicenseError, Refused, SetupError, Unreachable, require
from ._hardware import hardware_id
from ._keys import PinnedKeys
from ._license import License, Token, Verifier, names_key, trim_key
from ._offline import Request, file_text, signed_answer
from ._server import VERDICTS, Server, header
from ._timeline import Timeline
from ._update import Update, read_update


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
        components: Mapping[str, str] | None = None,
        platform: str | None = None,
        arch: str | None = None,
        update_format: str | None = None,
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
            components: Up to 16 named hashes of the device's parts, by which the server knows it under
                another machine id.
            platform: The system that updates are for; by default this one.
            arch: The processor that updates are for; by default this one.
            update_format: The ending of an update's file, such as `deb`, where a platform has several.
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
        self._platform, self._arch, self._update_format = platform, arch, update_format
        self._components: Document = {"components": dict(components)} if components else {}

    @property
    def hardware_id(self) -> str:
        """The name under which this device holds its seat."""
        return self._verifier.hardware_id

    def activate(self, key: str) -> License:
        """Takes a seat, unless this device has one. Needs the server."""
        if self._authorization:
            request = self._request(key, "hardware_id") | self._components
            return self._fetch_token(key, "/license/validate", request, self._authorization)
        # Ask for a token first: only that checks the version, and a refused version must take no seat.
        try:
            return self._refresh(key)
        except Refused as refusal:
            if refusal.code != "NOT_ACTIVATED":
                raise
        self._note_seat(key, self._ask(key, "/products/activations", self._request(key) | self._components))
        return self._refresh(key)

    def start_trial(self, email: str | None = None) -> str:
        """Starts a trial whose seat this device holds, and gives its key. Store the key, then `check` it."""
        request = {
            "brand": self._verifier.brand,
            "product_slug": self._verifier.product,
            "instance_identifier": self.hardware_id,
            "customer_email": email,
        }
        answer = self._server.post("/products/trials", request | self._components)
        key = answer.get("license_key")
        if not isinstance(key, str):
            raise Unreachable("the answer is no trial")
        self._note_seat(key, answer)
        return key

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

    def heartbeat(self, key: str) -> datetime | None:
        """Renews a floating seat, and gives the server's time by which the next heartbeat is due, if any."""
        if seat_id := self._seat_id(key):
            try:
                answer = self._server.post(f"/products/activations/{seat_id}/heartbeat", {})
            except Refused as refusal:
                if refusal.code not in ("NOT_ACTIVATED", "ACTIVATION_NOT_FOUND"):
                    if refusal.code in VERDICTS:
                        self._forget(key)
                    raise
                # The device may have been given another seat since.
                self._cache.remove("seat")
            else:
                with suppress(Invalid):
                    if "lease_expires_at" in answer:
                        return time_field(answer, "lease_expires_at")
                raise Unreachable("the answer is no heartbeat")
        # A token renews the lease too, and never outlasts it.
        return self._refresh(key).valid_until

    def deactivate(self, key: str, code: str | None = None) -> None:
        """Frees this device's seat, if it has one, and drops its token. Needs the server.

        `code` is the one that was mailed when a call without it was refused with `CONFIRMATION_REQUIRED`.
        """
        try:
            answer = self._ask(key, "/products/deactivations", self._request(key) | {"code": code})
        except Refused as refusal:
            if refusal.code != "ACTIVATION_NOT_FOUND":
                raise
        else:
            if not answer.get("deactivated_at"):
                raise Unreachable("the answer is no deactivation")
            # An answer file that has not been accepted yet is for the seat that was just freed.
            if request := Request.load(self._cache):
                request.retire(self._cache)
        self._forget(key)

    def check_for_update(self, key: str, channel: str | None = None) -> Update:
        """Asks for the newest release on a channel, which is `stable` by default. Needs the server."""
        request = self._request(key) | {
            "version": self._version,
            "format": self._update_format,
            "channel": channel,
            "platform": self._platform or sys.platform,
            "arch": self._arch or system.machine() or None,
        }
        answer = self._ask(key, "/products/updates", request)
        try:
            return read_update(answer)
        except Invalid as flaw:
            raise Unreachable("the answer is no update check") from flaw

    def offline_request(self, key: str) -> str:
        """The text of a request file, which takes a seat when it is uploaded."""
        request = self._reusable_request() or Request.start(key, self._now(), Request.load(self._cache))
        request.with_key(key).save(self._cache)
        fields = {"nonce": request.nonce, "previous_secret": request.previous_secret}
        fields |= {"version": self._version}
        return self._offline_file("offline_request", key, fields | self._components)

    def accept_offline_answer(self, key: str, text: str | bytes) -> License:
        """Verifies the answer to this device's request, and caches its token for `check`."""
        signed = signed_answer(text)
        token = self._verifier.token(signed, key)
        request = Request.open(self._cache)
        if request is None or not request.is_answered_by(signed):
            raise Invalid("WRONG_REQUEST")
        request.timeline_for_answer(token, self._now(), self._cache).require_running(token, self._cache)
        self._cache.write("token", signed)
        return token.license

    def offline_return(self, key: str) -> str:
        """Drops the token, and gives the text of a return file, which frees the seat when it is uploaded.

        Until the next request, calling it again gives the same file.
        """
        request = Request.load(self._cache)
        if request is None:
            raise Invalid("NO_REQUEST")
        token = self._cache.document("token")
        named = token if request.is_answered_by(token) else {"license_key": request.license_key}
        require(names_key(named, key), "WRONG_KEY")
        request.with_key(key).retire(self._cache)
        if names_key(token, key):
            self._cache.remove("token")
        return self._offline_file("offline_return", key, {"secret": request.secret})

    def verify_file(self, text: str | bytes) -> License:
        """Verifies a downloaded license file, which is bound to no device and cannot be revoked."""
        return self._verifier.file(text, self._clock())

    def _now(self) -> int:
        return int(self._clock())

    def _reusable_request(self) -> Request | None:
        """Gives up a secret whose answer came too late or was ended by the clock.

        Only an answer to a new secret is known to be fresh, and so may repair the time.
        """
        request, held = Request.open(self._cache), self._cache.document("token")
        if request is None or request.stage == "requested":
            return request
        if not request.is_answered_by(held):
            return None
        try:
            self._cached(str(held.get("license_key")), "")
        except Invalid as invalid:
            if invalid.code == "CLOCK_SET_BACK":
                self._cache.remove("token")
                return None
        return request

    def _offline_file(self, kind: str, key: str, fields: Document) -> str:
        return file_text(
            {"kind": kind, "brand": self._verifier.brand} | self._request(key, "hardware_id") | fields
        )

    def _request(self, key: str, device_field: str = "instance_identifier") -> Document:
        return {"license_key": key, "product_slug": self._verifier.product, device_field: self.hardware_id}

    def _refresh(self, key: str) -> License:
        return self._fetch_token(key, "/products/tokens", self._request(key), None)

    def _fetch_token(self, key: str, path: str, request: Document, authorization: str | None) -> License:
        """The nonce proves that the token is fresh, so this does not check it against the local clock."""
        request |= {"nonce": secrets.token_hex(16), "version": self._version}
        signed = as_object(self._ask(key, path, request, authorization).get("license_token"))
        try:
            token = self._verifier.token(signed, key)
        except Invalid as flaw:
            raise Unreachable(f"the answer has no good token ({flaw})") from flaw
        if signed.get("nonce") != request["nonce"]:
            raise Unreachable("the answer is to another request")
        try:
            self._store(key, signed, token)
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
        token = self._cache.document("token")
        if names_key(token, key):
            self._cache.remove("token")
            # Otherwise the answer file would bring the token back.
            if (request := Request.load(self._cache)) and request.is_answered_by(token):
                request.retire(self._cache)

    def _store(self, key: str, signed: Document, token: Token) -> None:
        # The server's time replaces the last one seen, which a wrong clock may have pushed ahead.
        Timeline.at_contact(token.issued_at, self._now()).save(self._cache)
        # A machine that is online for a moment keeps the longer time of its answer file.
        held, request = self._cache.document("token"), Request.load(self._cache)
        if request and request.is_answered_by(held):
            with suppress(Invalid):
                if self._verifier.token(held, key).valid_until > token.valid_until:
                    return
        self._cache.write("token", signed)

    def _cached(self, key: str, cause: str) -> License:
        text = self._cache.read("token")
        if text is None:
            raise Unreachable(cause)
        token = self._verifier.token(parse(text), key)
        timeline = Timeline.load(self._cache)
        timeline = replace(timeline, seen=max(timeline.seen, token.issued_at))
        timeline.advance(self._now(), token).require_running(token, self._cache)
        return replace(token.license, offline=cause)

    def _note_seat(self, key: str, activation: Document) -> None:
        """Heartbeats work without the id, and the next token reports a cache that cannot be written."""
        with suppress(SetupError):
            self._cache.write("seat", {"license_key": trim_key(key), "id": activation.get("id")})

    def _seat_id(self, key: str) -> str | None:
        seat = self._cache.document("seat")
        seat_id = seat.get("id")
        is_id = isinstance(seat_id, str) and re.fullmatch("[0-9a-fA-F-]+", seat_id)
        return seat_id if is_id and names_key(seat, key) else None
