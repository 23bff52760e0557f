"""The same work on a ledger and on one ten times its size."""

import time
from dataclasses import dataclass

from ..bench import Bench, BusyLedger
from ..costs import Costs, counters
from ..pgbench import Baseline
from ..report import Limit, Limits
from ..throughput import WARM_UP_SECONDS, Result, Throughput, measure
from ..wrk import run_wrk

FALL_PERCENT_MAX = 30


@dataclass(frozen=True)
class Figures:
    status: Result
    activation: Result
    costs: Costs
    start_seconds: float
    events: int


def run(bench: Bench) -> Limits:
    small, large = _figures(bench, bench.licenses // 10), _figures(bench, bench.licenses)

    sizes = f"{small.events:,} and {large.events:,} events at the end"

    def fall(title: str, before: Result, after: Result) -> Limit:
        detail = f"ratios {before.ratio:.3f} and {after.ratio:.3f}; {sizes}"
        percent = 100 * (1 - after.ratio / before.ratio)
        return Limit(f"Fall of {title} with ten times the data", percent, FALL_PERCENT_MAX, "%", detail)

    on_small = f"{small.start_seconds:.2f} s on a tenth of it"
    return Limits(
        [
            fall("status", small.status, large.status),
            fall("activation", small.activation, large.activation),
            Limit("Start-up on the large ledger", large.start_seconds, 1, "s", on_small),
        ],
        details=[small.status, large.status, small.activation, large.activation, small.costs, large.costs],
    )


def _figures(bench: Bench, licenses: int) -> Figures:
    # A cache that holds the same share of either ledger, so that only the data's size differs.
    cache_mib = min(96, licenses // 10_000)
    settings = {"LEDGER_CACHE_MIB": str(cache_mib)}
    scope = f"all of {licenses:,} keys, {cache_mib} MiB of cache"
    with bench.large_ledger(licenses) as loaded:
        started = time.perf_counter()
        with loaded.ledger.serve({}):
            start_seconds = time.perf_counter() - started
        status = Throughput(
            title=f"Status, {scope}",
            script="status.lua",
            keys=loaded.keys,
            baseline=Baseline.READ,
            ratio_min=0.3 if licenses == bench.licenses else 0,
            statements_max=1,
            settings=settings,
        )
        activation = Throughput(
            title=f"Activation, {scope}",
            script="activate.lua",
            keys=loaded.keys,
            baseline=Baseline.INSERT,
            ratio_min=0,
            statements_max=4.99,
            events_per_request=1,
            settings=settings,
        )
        return Figures(
            measure(bench, status, loaded),
            measure(bench, activation, loaded),
            _costs(bench, activation, loaded),
            start_seconds,
            loaded.ledger.event_count(),
        )


def _costs(bench: Bench, work: Throughput, loaded: BusyLedger) -> Costs:
    """A run of its own, since pgbench writes to the same WAL."""
    database = loaded.ledger.database
    with loaded.ledger.serve(work.settings) as api:
        run_wrk(api.url, work.script, work.keys, WARM_UP_SECONDS)
        before = counters(database, api)
        requests = run_wrk(api.url, work.script, work.keys, 2 * bench.load.seconds).requests
        after = counters(database, api)
    return Costs(work.title, {name: (after[name] - before[name]) / requests for name in after})
