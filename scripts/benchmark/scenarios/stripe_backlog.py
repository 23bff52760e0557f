"""How long a new sale waits for its license behind the renewals of a month's first day."""

import hashlib
import hmac
import json
import secrets
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from statistics import median

from ..api import Api
from ..bench import Bench
from ..ledger import Ledger
from ..population import BRAND_SLUG, Population
from ..process import BenchmarkError
from ..report import Limit, Limits

RENEWALS = 5_000
WAIT_SECONDS_MAX = 5
DRAIN_SECONDS_MAX = 600
POLL_SECONDS = 0.05
SENDERS = 8
MONTH_SECONDS = 30 * 86_400
BRANDS = (BRAND_SLUG, "other")
PRICE = "price_pro"
SECRET = "whsec_bench"
SETTINGS = {f"STRIPE_WEBHOOK_SECRET__{brand.upper()}": SECRET for brand in BRANDS}


@dataclass(frozen=True)
class Round:
    wait_seconds: dict[str, float]
    """By brand."""
    drain_seconds: float


def run(bench: Bench) -> Limits:
    subscribers = [f"subscriber{number}" for number in range(min(RENEWALS, bench.busy_keys))]
    with bench.fixtures.copy(Population(licenses=1, activations=0)) as loaded:
        _subscribe(loaded.ledger, subscribers)
        rounds = [_renew(loaded.ledger, subscribers, month + 1) for month in range(bench.load.rounds)]
    same, other = (median(each.wait_seconds[brand] for each in rounds) for brand in BRANDS)
    rate = len(subscribers) / median(each.drain_seconds for each in rounds)
    title, drained = f"A sale's wait behind {len(subscribers):,} renewals", f"They drain at {rate:,.0f}/s"
    return Limits(
        [
            Limit(f"{title} of its brand", same, WAIT_SECONDS_MAX, "s", drained),
            Limit(f"{title} of another brand", other, WAIT_SECONDS_MAX, "s"),
        ]
    )


def _subscribe(ledger: Ledger, subscribers: Sequence[str]) -> None:
    ledger.run("brand", "create", BRANDS[1], "--name", "Other")
    api_keys = [ledger.run("brand", "new-key", brand)["api_key"] for brand in BRANDS]
    product = {"slug": "pro", "name": "Pro", "plan": {"price": 10, "stripe_price_id": PRICE}}
    with ledger.serve(SETTINGS) as api:
        with api.connect() as connection:
            for api_key in api_keys:
                connection.post("/brands/products", product, api_key)
        _deliver_at_once(api, subscribers, month=0)
        for _ in _until_drained(ledger):
            pass


def _renew(ledger: Ledger, subscribers: Sequence[str], month: int) -> Round:
    # Stored by a node that applies none, so that all of them wait however fast they are sent.
    with ledger.serve(SETTINGS | {"LEDGER_BACKGROUND_WORK": "off"}) as api:
        _deliver_at_once(api, subscribers, month)
    buyer, waits = f"buyer{month}", dict[str, float]()
    licensed = (
        "SELECT slug FROM read.purchases JOIN read.brands ON brands.id = brand "
        f"WHERE stripe_id = 'sub_{buyer}' AND license_id IS NOT NULL"
    )
    with ledger.serve(SETTINGS) as api:
        started = time.perf_counter()
        for brand in BRANDS:
            _deliver(api, brand, [buyer], month=0)
        for _ in _until_drained(ledger):
            if len(waits) < len(BRANDS):
                for brand in ledger.database.query(licensed).split():
                    waits.setdefault(brand, time.perf_counter() - started)
        if len(waits) < len(BRANDS):
            raise BenchmarkError("a sale was applied, and gave no license")
        return Round(waits, time.perf_counter() - started)


def _until_drained(ledger: Ledger) -> Iterator[None]:
    """Yields at each poll, and once more when every event is applied."""
    deadline = time.monotonic() + DRAIN_SECONDS_MAX
    waiting = "SELECT EXISTS (SELECT FROM live.stripe_events WHERE due_at IS NOT NULL)"
    while ledger.database.query(waiting) == "t":
        if time.monotonic() > deadline:
            raise BenchmarkError(f"Stripe's events were not all applied after {DRAIN_SECONDS_MAX} s")
        yield
        time.sleep(POLL_SECONDS)
    yield


def _deliver_at_once(api: Api, buyers: Sequence[str], month: int) -> None:
    with ThreadPoolExecutor(SENDERS) as pool:
        shares = [buyers[sender::SENDERS] for sender in range(SENDERS)]
        for sent in [pool.submit(_deliver, api, BRAND_SLUG, share, month) for share in shares]:
            sent.result()


def _deliver(api: Api, brand: str, buyers: Sequence[str], month: int) -> None:
    with api.connect() as connection:
        for buyer in buyers:
            body, now = json.dumps(_paid_invoice(buyer, month)).encode(), int(time.time())
            signature = hmac.new(SECRET.encode(), f"{now}.".encode() + body, hashlib.sha256).hexdigest()
            headers = {"Stripe-Signature": f"t={now},v1={signature}"}
            connection.post_bytes(f"/subscriptions/webhook/{brand}", body, headers)


def _paid_invoice(buyer: str, month: int) -> dict[str, object]:
    start = int(time.time()) + month * MONTH_SECONDS
    line = {"price": {"id": PRICE}, "quantity": 1, "period": {"start": start, "end": start + MONTH_SECONDS}}
    invoice = {
        "id": f"in_{buyer}_{month}",
        "object": "invoice",
        "billing_reason": "subscription_cycle" if month else "subscription_create",
        "subscription": f"sub_{buyer}",
        "customer": f"cus_{buyer}",
        "customer_email": f"{buyer}@example.com",
        "lines": {"data": [line]},
    }
    return {"id": f"evt_{secrets.token_hex(12)}", "type": "invoice.paid", "data": {"object": invoice}}
