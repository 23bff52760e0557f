"""Measures HTTP throughput beside a pgbench baseline."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

from .api import Api
from .bench import Bench, BusyLedger
from .ledger import Ledger
from .pgbench import Baseline
from .process import BenchmarkError
from .wrk import run_wrk_on_each

WARM_UP_SECONDS = 2
# Writes are slower, so they take longer to have touched every busy key. Each node must touch them all.
WRITES_WARM_UP_SECONDS = 10
NODE_MIB_MAX = 256
CHECKPOINT_SECONDS_MAX = 2


@dataclass(frozen=True)
class Throughput:
    """One kind of request, and the figures that it must reach."""

    title: str
    script: str
    keys: Path
    baseline: Baseline
    ratio_min: float
    statements_max: float
    events_per_request: int = 0
    nodes: int = 1
    settings: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Result:
    work: Throughput
    per_second: float
    baseline_per_second: float
    p95_ms: float
    statements_per_request: float
    cached_share: float
    peak_mib: float

    @property
    def ratio(self) -> float:
        return self.per_second / self.baseline_per_second

    @property
    def meets_targets(self) -> bool:
        # Rounded as printed, which also forgives the few statements a second that follow the log.
        statements = round(self.statements_per_request, 2)
        is_fast = self.ratio >= self.work.ratio_min and statements <= self.work.statements_max
        return is_fast and self.peak_mib < NODE_MIB_MAX

    def rows(self) -> list[dict[str, str]]:
        work = self.work
        row = {
            "Work": work.title,
            "Requests/s": f"{self.per_second:,.0f}",
            "p95 ms": f"{self.p95_ms:.1f}",
            "pgbench": work.baseline.value,
            "Baseline/s": f"{self.baseline_per_second:,.0f}",
            "Ratio": f"{self.ratio:.2f}",
            "Target": f"{work.ratio_min:.2f}" if work.ratio_min else "none",
            "Statements/request": f"{self.statements_per_request:.2f} (at most {work.statements_max:g})",
            "Keys cached": f"{self.cached_share:.0%}",
            "MiB": f"{self.peak_mib:.0f}",
            "Verdict": "met" if self.meets_targets else "MISSED",
        }
        return [row]


@contextmanager
def warm_nodes(ledger: Ledger, work: Throughput) -> Iterator[list[Api]]:
    """Starts the nodes that the work needs, and warms them up with it."""
    with ExitStack() as nodes:
        apis = [nodes.enter_context(ledger.serve(work.settings)) for _ in range(work.nodes)]
        seconds = WRITES_WARM_UP_SECONDS * work.nodes if work.events_per_request else WARM_UP_SECONDS
        run_wrk_on_each([api.url for api in apis], work.script, work.keys, seconds)
        yield apis


def require_events(work: Throughput, requests: int, events: int) -> None:
    """A repeated activation also answers 201 but writes nothing, so a 201 alone does not prove a write."""
    if events < requests * work.events_per_request:
        raise BenchmarkError(f"{requests} answered requests appended only {events} events")


def measure(bench: Bench, work: Throughput, on: BusyLedger | None = None) -> Result:
    loaded, seconds = on or bench.busy, bench.load.seconds
    ledger, runs, baselines = loaded.ledger, [], []
    with warm_nodes(ledger, work) as apis:
        urls = [api.url for api in apis]
        events_before, statements = ledger.event_count(), 0
        hits = -sum(api.key_cache_hits() for api in apis)
        # pgbench and wrk take turns, so that a machine that slows down slows both.
        for _ in range(bench.load.rounds):
            baselines.append(loaded.pgbench.per_second(work.baseline, seconds))
            statements -= sum(api.statement_count() for api in apis)
            runs.append(run_wrk_on_each(urls, work.script, work.keys, seconds))
            statements += sum(api.statement_count() for api in apis)
        # If checkpointing had stopped or fallen behind, the requests would have had its processor time.
        ledger.wait_for_checkpoint(CHECKPOINT_SECONDS_MAX)
        hits += sum(api.key_cache_hits() for api in apis)
        peak_mib = max(api.peak_mib() for api in apis)

    requests = sum(run.requests for run in runs)
    require_events(work, requests, ledger.event_count() - events_before)
    return Result(
        work,
        per_second=median(run.per_second for run in runs),
        baseline_per_second=median(baselines),
        p95_ms=median(run.p95_ms for run in runs),
        statements_per_request=statements / requests,
        cached_share=min(1, hits / requests),
        peak_mib=peak_mib,
    )
