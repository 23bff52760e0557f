"""What requests cost as their key's stream grows, and after a restart, when nothing is cached."""

import time
from contextlib import closing
from dataclasses import dataclass
from statistics import median

from ..api import Api
from ..bench import Bench
from ..growth import growth
from ..population import Population
from ..report import Limit, Limits
from ..staff import Staff
from ..wrk import send_exactly

EARLY = 100
LATE = 50_000
SAMPLES = 100
FEW_DEVICES = 3


@dataclass(frozen=True)
class Fleet:
    """A key whose devices sent components."""

    staff: Staff
    key: str
    page: str


def run(bench: Bench) -> Limits:
    return Limits(_activations(bench) + _fleets(bench))


def _activations(bench: Bench) -> list[Limit]:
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
    return [
        Limit(f"Activation {LATE:,} of a key against number {EARLY}", late / early, 2, "x", detail),
        Limit("That key's first activation after a restart", median(firsts), 1, "s"),
    ]


def _fleets(bench: Bench) -> list[Limit]:
    with bench.fixtures.copy(Population(licenses=1, activations=1)) as loaded:
        api_key = loaded.ledger.run("brand", "create", "fleets", "--name", "Fleets")["api_key"]
        with loaded.ledger.serve({}) as api, closing(Staff(api.url, api_key)) as staff:
            staff.call("POST", "/brands/products", {"slug": "agent", "name": "Agent"})
            small, large = _fleet(staff), _fleet(staff)
            # The node would end the connection while it is idle.
            staff.close()
            for fleet, devices in (small, FEW_DEVICES), (large, LATE):
                send_exactly(devices, api.url, "load_devices.lua", fleet.key)
            loaded.ledger.database.query("ANALYZE")
            staff.sign_in()
            sizes = f"{LATE:,} devices against {FEW_DEVICES}"
            # The pages come first, while the small key is short. The large one's lists far more.
            limits = [
                growth(f"A key's page, {sizes}", lambda fleet, _: _page(fleet), small, large, bound=3),
                growth("That page for one device", _page_of_device, small, large, bound=3),
                Limit("The large key's page at an instant", _page(large, "?at=2999-01-01"), 1, "s"),
                growth(f"A new device, {sizes}", _new_device, small, large),
                growth(f"A repeated deactivation, {sizes}", _repeated_deactivation, small, large),
            ]
        with loaded.ledger.serve({}) as api, closing(Staff(api.url, api_key)) as staff:
            staff.sign_in()
            first = _page(Fleet(staff, large.key, large.page))
    return [*limits, Limit("The large key's first page after a restart", first, 1, "s")]


def _fleet(staff: Staff) -> Fleet:
    sold = staff.call(
        "POST", "/brands/licenses", {"customer_email": "it@example.com", "product_slug": "agent"}
    )
    return Fleet(staff, sold["license_key_str"], f"/console/keys/{sold['license_key_id']}")


def _page(fleet: Fleet, query: str = "") -> float:
    fleet.staff.get(fleet.page + query)
    return fleet.staff.last_seconds


def _page_of_device(fleet: Fleet, _: int) -> float:
    return _page(fleet, "?site=device-2")


def _new_device(fleet: Fleet, number: int) -> float:
    activation = _activate(fleet, f"new-{number}")
    seconds = fleet.staff.last_seconds
    fleet.staff.call("DELETE", activation)
    return seconds


def _repeated_deactivation(fleet: Fleet, number: int) -> float:
    activation = _activate(fleet, f"freed-{number}")
    for _ in range(2):
        fleet.staff.call("DELETE", activation)
    return fleet.staff.last_seconds


def _activate(fleet: Fleet, device: str) -> str:
    """Returns the activation's path."""
    components = {"cpu": "same", "gpu": "same", "disk": device, "mac": device}
    activation = {"license_key": fleet.key, "instance_identifier": device, "components": components}
    return f"/products/activations/{fleet.staff.call('POST', '/products/activations', activation)['id']}"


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
