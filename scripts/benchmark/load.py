"""How hard and how long both wrk and pgbench push."""

from dataclasses import dataclass

CONNECTIONS = 32
THREADS = 2


@dataclass(frozen=True)
class Load:
    seconds: int
    rounds: int
