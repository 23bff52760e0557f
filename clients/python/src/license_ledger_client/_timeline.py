"""Estimates the server's time from a local clock that may be wrong, and never lets it run backwards.

All times are in Unix seconds.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

from ._cache import Cache
from ._errors import Invalid, require
from ._license import Token

# How far the clock may go back at no cost, since clocks drift and are then corrected.
_TOLERANCE = 5 * 60
# Stands for the time that passed unseen while the clock was set back.
_SETBACK_COST = 60 * 60
# A time this far past a token's end is taken for a fault of the clock, and is not remembered.
_HORIZON = 2 * 365 * 24 * 60 * 60


@dataclass(frozen=True)
class Timeline:
    seen: int
    """The latest estimate of the server's time."""
    offset: int = 0
    """The server's time minus the local one, at the last contact."""
    shift: int = 0
    """How far the clock has been set back since."""
    setbacks: int = 0

    @staticmethod
    def at_contact(server: int, local: int) -> "Timeline":
        return Timeline(server, server - local)

    @staticmethod
    def load(cache: Cache) -> "Timeline":
        """Version 0.1 wrote only the time seen, and took the clock to be right."""
        seen, clock = cache.read("seen") or b"", cache.document("clock")
        if not re.fullmatch(rb"\d{1,12}", seen):
            raise Invalid("MALFORMED")
        numbers = (clock.get(name) for name in ("offset", "shift", "setbacks"))
        return Timeline(int(seen), *(number if isinstance(number, int) else 0 for number in numbers))

    def save(self, cache: Cache) -> None:
        cache.write("clock", {"offset": self.offset, "shift": self.shift, "setbacks": self.setbacks})
        cache.write("seen", self.seen)

    def advance(self, local: int, token: Token) -> "Timeline":
        """Takes a reading of the local clock."""

        def estimate(timeline: Timeline) -> int:
            return local + timeline.offset + timeline.shift

        # The clock may have been corrected, or put as it was at the last contact, or left alone.
        candidates = (Timeline(self.seen), Timeline(self.seen, self.offset), self)
        possible = [timeline for timeline in candidates if estimate(timeline) >= self.seen - _TOLERANCE]
        earliest = min(possible, key=estimate) if possible else None
        # A clock that is ahead and goes back a little has not been corrected.
        if earliest and (self in possible or estimate(earliest) < token.valid_until):
            return replace(earliest, seen=max(self.seen, estimate(earliest)))
        return replace(self, shift=self.seen - local - self.offset, setbacks=self.setbacks + 1)

    def require_running(self, token: Token, cache: Cache) -> None:
        """Saves the time before checking the token's end, so that setting the clock back cannot revive it."""
        if self.seen <= token.valid_until + _HORIZON and not self._is_saved(cache):
            self.save(cache)
        is_running = self.seen + max(self.setbacks, 0) * _SETBACK_COST < token.valid_until
        require(is_running, "CLOCK_SET_BACK" if self.setbacks > 0 else "EXPIRED")

    def _is_saved(self, cache: Cache) -> bool:
        with suppress(Invalid):
            return Timeline.load(cache) == self
        return False
