"""The same work on a ledger and on one ten times its size."""

import time
from dataclasses import dataclass, replace

from ..bench import Bench
from ..pgbench import Baseline
from ..report import Limit, Limits
from ..throughput import Result, Throughput, measure

FALL_PERCENT_MAX = 30


@dataclass(frozen=True)
class Figures:
    status: Result
    activation: Result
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
        beside=[small.status, large.status, small.activation, large.activation],
    )


def _figures(bench: Bench, licenses: int) -> Figures:
    with bench.sized(licenses) as loaded:
        started = time.perf_counter()
        with loaded.ledger.serve({}):
            start_seconds = time.perf_counter() - started
        # A cache that holds the same share of either ledger, so that only the data's size differs.
        cache_mib = min(96, licenses // 10_000)
        status = Throughput(
            title=f"Status, all of {licenses:,} keys, {cache_mib} MiB of cache",
            script="status.lua",
            keys=loaded.keys,
            baseline=Baseline.READ,
            ratio_min=0.3 if licenses == bench.licenses else 0,
            statements_max=1,
            settings={"LEDGER_CACHE_MIB": str(cache_mib)},
        )
        activation = replace(
            status,
            title=f"Activation, all of {licenses:,} keys, {cache_mib} MiB of cache",
            script="activate.lua",
            baseline=Baseline.INSERT,
            ratio_min=0,
            statements_max=4.99,
            events_per_request=1,
        )
        of_status = measure(bench, status, loaded)
    # Opened anew, as the system may by now have dropped the pages that only writes need.
    with bench.sized(licenses) as loaded:
        of_activation = measure(bench, replace(activation, keys=loaded.keys), loaded)
        return Figures(of_status, of_activation, start_seconds, loaded.ledger.event_count())
