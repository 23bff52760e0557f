"""The files with which a machine that has no network takes and returns a seat."""

import hashlib
import json
import secrets
from dataclasses import asdict, dataclass, replace
from typing import Literal

from ._cache import Cache
from ._document import Document, as_object, parse, without_nulls
from ._errors import Invalid
from ._license import Token
from ._server import read_refusal
from ._timeline import TOLERANCE, Timeline


@dataclass(frozen=True)
class Request:
    """What the device remembers of its request files."""

    secret: str
    """A request shows only its hash. A return shows it, which proves that the device gave up the seat."""
    requested_at: int
    """The local clock when the secret was made."""
    stage: Literal["requested", "answered", "returned"]

    @staticmethod
    def start(cache: Cache, now: int) -> "Request":
        request = Request(secrets.token_hex(32), now, "requested")
        cache.write("offline", asdict(request))
        return request

    @staticmethod
    def load(cache: Cache) -> "Request | None":
        match cache.document("offline"):
            case {
                "secret": str(secret),
                "requested_at": int(requested_at),
                "stage": "requested" | "answered" | "returned" as stage,
            }:
                return Request(secret, requested_at, stage)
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

    def retire(self, cache: Cache) -> None:
        """Keeps the secret, so that a return file that was lost can be written again."""
        cache.write("offline", asdict(replace(self, stage="returned")))

    def timeline_for_answer(self, token: Token, now: int, cache: Cache) -> Timeline:
        """Only a secret's first answer may turn the time back, or an old one could be accepted for ever."""
        issued_at = token.issued_at
        if self.stage == "requested":
            # A clock that is right shows the time of issue between the request and now.
            is_right = self.requested_at - TOLERANCE <= issued_at <= now
            Timeline.at_contact(issued_at, issued_at if is_right else now).save(cache)
            cache.write("offline", asdict(replace(self, stage="answered")))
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
