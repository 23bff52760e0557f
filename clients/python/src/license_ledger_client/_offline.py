"""The files with which a machine that has no network takes and returns a seat."""

import hashlib
import json
import secrets
from dataclasses import asdict, dataclass, replace
from typing import Literal

from ._cache import Cache
from ._document import Document, as_object, parse, without_nulls
from ._errors import Invalid
from ._license import Token, trim_key
from ._server import read_refusal
from ._timeline import Timeline


@dataclass(frozen=True)
class Request:
    """What the device remembers of its request files."""

    secret: str
    """A request shows only its hash. A return shows it, which proves that the device gave up the seat."""
    license_key: str
    """That of the latest request or return file."""
    requested_at: int
    """The local clock when the secret was made."""
    stage: Literal["requested", "answered", "returned"]
    previous_secret: str | None
    """The one that this replaced. A request shows it, which proves that the device gave up its answers."""

    @staticmethod
    def start(key: str, now: int, previous: "Request | None") -> "Request":
        return Request(secrets.token_hex(32), key, now, "requested", previous.secret if previous else None)

    @staticmethod
    def load(cache: Cache) -> "Request | None":
        match cache.document("offline"):
            case {
                "secret": str(secret),
                "license_key": str(key),
                "requested_at": int(requested_at),
                "stage": "requested" | "answered" | "returned" as stage,
                **rest,
            }:
                previous = rest.get("previous_secret")
                previous = previous if isinstance(previous, str) else None
                return Request(secret, key, requested_at, stage, previous)
        return None

    @staticmethod
    def open(cache: Cache) -> "Request | None":
        request = Request.load(cache)
        return request if request and request.stage != "returned" else None

    @property
    def nonce(self) -> str:
        return hashlib.sha256(self.secret.encode(errors="replace")).hexdigest()

    def is_answered_by(self, token: Document) -> bool:
        return token.get("nonce") == self.nonce

    def with_key(self, key: str) -> "Request":
        return replace(self, license_key=trim_key(key))

    def save(self, cache: Cache) -> None:
        cache.write("offline", asdict(self))

    def retire(self, cache: Cache) -> None:
        """Keeps the secret, so that a return file that was lost can be written again."""
        replace(self, stage="returned").save(cache)

    def timeline_for_answer(self, token: Token, now: int, cache: Cache) -> Timeline:
        """Only a secret's first answer may turn the time back, or an old one could be accepted for ever."""
        issued_at = token.issued_at
        if self.stage == "requested":
            # An answer is no older than its request, however far ahead the clock is.
            waited = now - self.requested_at
            age = max(0, min(waited, now - issued_at))
            Timeline.at_contact(issued_at, now - age).save(cache)
            replace(self, stage="answered").save(cache)
        timeline = Timeline.load(cache).advance(now, token)
        return Timeline.at_contact(issued_at, now) if timeline.seen < issued_at else timeline


def file_text(fields: Document) -> str:
    return json.dumps(without_nulls(fields), indent=2) + "\n"


def signed_answer(text: str | bytes) -> Document:
    """The token in an answer file."""
    file = parse(text)
    if "license_token" not in file:
        is_other_file = "kind" in file or "signature" in file
        raise read_refusal(file) or Invalid("WRONG_KIND" if is_other_file else "MALFORMED")
    return as_object(file["license_token"])
