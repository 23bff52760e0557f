"""A renewal in bulk beside one request for each license, and what it does to other writes meanwhile."""

import json
import secrets
import time
from dataclasses import dataclass
from statistics import median

from ..api import Connection
from ..bench import Bench
from ..population import BRAND_SLUG, PRODUCT_SLUG, Population
from ..process import BenchmarkError
from ..report import Limit, Limits

LICENSES = 100_000
SINGLE_RENEWALS = 1_000
SPEED_UP_MIN = 5
PAUSE_BETWEEN_WRITES_SECONDS = 0.05
JOB_SECONDS_MAX = 600


@dataclass(frozen=True)
class Round:
    single_rate: float
    bulk_rate: float
    slowest_write_seconds: float


def run(bench: Bench) -> Limits:
    rounds = [_round(bench) for _ in range(bench.load.rounds)]
    single, bulk = median(one.single_rate for one in rounds), median(one.bulk_rate for one in rounds)
    rates = f"{bulk:,.0f} licenses/s against {single:,.0f}: {bulk / single:.1f} x"
    return Limits(
        [
            Limit("Bulk renewal's time against a script's", single / bulk, 1 / SPEED_UP_MIN, "x", rates),
            Limit("Slowest other write meanwhile", max(one.slowest_write_seconds for one in rounds), 1, "s"),
        ]
    )


def _round(bench: Bench) -> Round:
    with bench.fixtures.copy(Population(licenses=LICENSES, activations=0)) as loaded:
        api_key = loaded.ledger.run("brand", "new-key", BRAND_SLUG)["api_key"]
        with loaded.ledger.serve({}) as api, api.connect() as connection:
            page = json.loads(connection.get(f"/api/v1/brands/licenses?limit={SINGLE_RENEWALS}", api_key))
            started = time.perf_counter()
            for listed in page["licenses"]:
                connection.post(f"/brands/licenses/{listed['id']}/renew", {"days": 7}, api_key)
            single_rate = len(page["licenses"]) / (time.perf_counter() - started)

            started, waits = time.perf_counter(), []
            change = {"filter": {}, "action": {"renew": {"days": 7}}, "reason": "An outage"}
            job = connection.post("/brands/licenses/bulk", change, api_key)
            while job["state"] == "running" and time.perf_counter() - started < JOB_SECONDS_MAX:
                time.sleep(PAUSE_BETWEEN_WRITES_SECONDS)
                waits.append(_write_seconds(connection, api_key))
                job = json.loads(connection.get(f"/api/v1/brands/licenses/bulk/{job['id']}", api_key))
            if job["changed"] != LICENSES:
                raise BenchmarkError(f"the job did not change every license: {job}")
            return Round(single_rate, LICENSES / (time.perf_counter() - started), max(waits))


def _write_seconds(connection: Connection, api_key: str) -> float:
    order = {"customer_email": f"{secrets.token_hex(8)}@example.com", "product_slug": PRODUCT_SLUG}
    started = time.perf_counter()
    connection.post("/brands/licenses", order, api_key)
    return time.perf_counter() - started
