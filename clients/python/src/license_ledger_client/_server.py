"""Sends requests, and distinguishes the server's refusals from network and proxy failures."""

import json
import urllib.request
from http.client import HTTPException
from queue import Empty, SimpleQueue
from threading import Thread
from urllib.parse import urlsplit

from ._document import DOCUMENT_BYTES_MAX, Document, as_object, parse, without_nulls
from ._errors import Refused, SetupError, Unreachable

# Refusals about the license or the seat. Only these delete a token, since gateways send error codes too.
VERDICTS = {
    "ERASED",
    "LICENSE_CANCELLED",
    "LICENSE_EXPIRED",
    "LICENSE_NOT_FOUND",
    "LICENSE_SUSPENDED",
    "MEMBER_REQUIRED",
    "NOT_ACTIVATED",
    "SEAT_LIMIT_REACHED",
    "VERSION_NOT_ALLOWED",
}


class Server:
    def __init__(self, url: str, api_key: str | None, timeout: float) -> None:
        host = _host(url)
        self._api, self._timeout = f"{url.rstrip('/')}/api/v1", timeout
        self._headers = {"Content-Type": "application/json", "User-Agent": "license-ledger-client"}
        if api_key is not None:
            self._headers["X-API-Key"] = header("api_key", api_key)
        # With these handlers alone, no redirect is followed and no status raises.
        self._opener = urllib.request.OpenerDirector()
        self._opener.add_handler(urllib.request.HTTPHandler())
        self._opener.add_handler(urllib.request.HTTPSHandler())
        self._opener.add_handler(urllib.request.UnknownHandler())
        if host not in ("localhost", "127.0.0.1", "::1"):
            self._opener.add_handler(urllib.request.ProxyHandler())

    def post(self, path: str, body: Document, authorization: str | None = None) -> Document:
        headers = self._headers | ({"Authorization": authorization} if authorization else {})
        request = urllib.request.Request(self._api + path, json.dumps(without_nulls(body)).encode(), headers)
        status, answer = self._exchange(request)
        if status in (200, 201) and answer:
            return answer
        if 400 <= status < 429 and (refusal := read_refusal(answer)):
            raise refusal
        raise Unreachable(f"HTTP {status} with no decision")

    def _exchange(self, request: urllib.request.Request) -> tuple[int, Document]:
        """Uses a thread, since a socket's timeout limits neither a DNS lookup nor a slow answer."""
        outcomes: SimpleQueue[tuple[int, bytes] | Exception] = SimpleQueue()

        def send() -> None:
            try:
                with self._opener.open(request, timeout=self._timeout) as response:
                    outcomes.put((response.status, response.read(DOCUMENT_BYTES_MAX + 1)))
            except (OSError, HTTPException, ValueError) as error:
                outcomes.put(error)

        Thread(target=send, daemon=True).start()
        try:
            outcome = outcomes.get(timeout=self._timeout)
        except Empty:
            raise Unreachable("timed out") from None
        if isinstance(outcome, Exception):
            raise Unreachable(str(outcome) or type(outcome).__name__) from outcome
        status, body = outcome
        return status, parse(body)


def header(setting: str, text: str) -> str:
    text = text.strip()
    if not (text.isascii() and text.isprintable()):
        raise SetupError(f"{setting} must be printable ASCII")
    return text


def _host(url: str) -> str:
    problem = SetupError("url must be an http:// or https:// address")
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return parts.hostname
    except ValueError as error:
        raise problem from error
    raise problem


def read_refusal(answer: Document) -> Refused | None:
    """Product routes nest the code inside `error`, while member routes put it next to `error`."""
    error = as_object(answer.get("error")) or {"code": answer.get("code"), "message": answer.get("error")}
    code, message = error.get("code"), error.get("message")
    return Refused(code, message) if isinstance(code, str) and isinstance(message, str) else None
