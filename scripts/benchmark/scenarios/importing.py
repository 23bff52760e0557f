"""An import beside the API's own provisioning, and what it does to the writes that go on meanwhile."""

import secrets
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from statistics import median

from ..api import Api
from ..bench import Bench
from ..fixtures import Fixture
from ..load import CONNECTIONS
from ..population import BRAND_SLUG, PRODUCT_SLUG, Population
from ..process import BenchmarkError, Usage
from ..report import Limit, Limits
from ..throughput import NODE_MIB_MAX
from ..wrk import send_exactly

ROWS = 100_000
SPEED_UP_MIN = 1.5
PAUSE_BETWEEN_WRITES_SECONDS = 0.05


@dataclass(frozen=True)
class Import:
    usage: Usage
    slowest_write_seconds: float


def run(bench: Bench) -> Limits:
    api, small, large = [], [], []
    for number in range(bench.load.rounds):
        api.append(_provisioning_seconds(bench))
        small.append(_import(bench, ROWS // 10, verifies=False))
        large.append(_import(bench, ROWS, verifies=number == 0))
    api_seconds = median(api)
    small_seconds, seconds = (median(run.usage.seconds for run in runs) for runs in (small, large))
    rates = f"{ROWS / seconds:,.0f} rows/s against {ROWS / api_seconds:,.0f}: {api_seconds / seconds:.2f} x"
    growth = f"{seconds:.1f} s and {small_seconds:.2f} s"
    return Limits(
        [
            Limit("Import's time against the API's", seconds / api_seconds, 1 / SPEED_UP_MIN, "x", rates),
            Limit("Import's time for ten times the rows", seconds / small_seconds, 15, "x", growth),
            Limit("Import's memory", max(run.usage.peak_mib for run in large), NODE_MIB_MAX, "MiB"),
            Limit("Slowest other write meanwhile", max(run.slowest_write_seconds for run in large), 1, "s"),
        ]
    )


def _provisioning_seconds(bench: Bench) -> float:
    with bench.fixtures.copy(Population(licenses=1, activations=0)) as loaded:
        api_key = loaded.ledger.run("brand", "new-key", BRAND_SLUG)["api_key"]
        with loaded.ledger.serve({}) as api:
            started = time.perf_counter()
            arguments = (loaded.keys, PRODUCT_SLUG, api_key)
            send_exactly(ROWS, api.url, "load_licenses.lua", *arguments, connections=CONNECTIONS)
            return time.perf_counter() - started


def _import(bench: Bench, rows: int, verifies: bool) -> Import:
    with bench.fixtures.copy(Population(licenses=1, activations=0)) as loaded:
        file = loaded.keys.with_name("export.csv")
        lines = (f"{secrets.token_hex(16)},buyer-{row}@example.com,{PRODUCT_SLUG}\n" for row in range(rows))
        file.write_text("license_key,customer_email,product_slug\n" + "".join(lines))
        with loaded.ledger.serve({}) as api, ThreadPoolExecutor(1) as pool:
            running = pool.submit(loaded.ledger.run_measured, "import", str(file), "--brand", BRAND_SLUG)
            waits = [_write_seconds(api, loaded)]
            while not running.done():
                time.sleep(PAUSE_BETWEEN_WRITES_SECONDS)
                waits.append(_write_seconds(api, loaded))
        report, usage = running.result()
        if report["imported"] != rows or (verifies and not loaded.ledger.run("audit", "verify")["ok"]):
            raise BenchmarkError(f"the import left a ledger that is short or does not verify: {report}")
        return Import(usage, max(waits))


def _write_seconds(api: Api, loaded: Fixture) -> float:
    activation = {"license_key": loaded.keys.read_text().strip(), "instance_identifier": secrets.token_hex(8)}
    with api.connect() as connection:
        started = time.perf_counter()
        connection.post("/products/activations", activation, api_key="")
        return time.perf_counter() - started
