"""What one activation costs as its key's stream grows, and after a restart, when nothing is cached."""

import time
from statistics import median

from ..api import Api
from ..bench import Bench
from ..population import Population
from ..report import Limit, Limits
from ..wrk import send_exactly

EARLY = 100
LATE = 50_000
SAMPLES = 100


def run(bench: Bench) -> Limits:
    with bench.fixtures.copy(Population(licenses=1, activations=EARLY - SAMPLES // 2)) as loaded:
        key = loaded.keys.read_text().strip()
        with loaded.ledger.serve({}) as api:
            early = median(_seconds(api, key, "early", SAMPLES))
            # The script's first sites are active already, and take no further seat.
            send_exactly(LATE - SAMPLES - SAMPLES // 2, api.url, "load_activations.lua", loaded.keys)
            late = median(_seconds(api, key, "late", SAMPLES))
        firsts = []
        for number in range(bench.load.rounds):
            with loaded.ledger.serve({}) as api:
                firsts += _seconds(api, key, f"restart-{number}", 1)
    detail = f"{late * 1e3:.2f} ms and {early * 1e3:.2f} ms"
    return Limits(
        [
            Limit(f"Activation {LATE:,} of a key against number {EARLY}", late / early, 2, "x", detail),
            Limit("That key's first activation after a restart", median(firsts), 1, "s"),
        ]
    )


def _seconds(api: Api, key: str, name: str, count: int) -> list[float]:
    """Times activations that are sent one after the other."""
    times = []
    with api.connect() as connection:
        for number in range(count):
            activation = {"license_key": key, "instance_identifier": f"{name}-{number}"}
            started = time.perf_counter()
            connection.post("/products/activations", activation, api_key="")
            times.append(time.perf_counter() - started)
    return times
