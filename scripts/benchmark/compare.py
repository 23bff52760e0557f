"""Measures the same requests on two binaries, in alternating rounds."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from statistics import median

from .bench import Bench
from .ledger import Ledger
from .throughput import CHECKPOINT_SECONDS_MAX, Throughput, require_events, warm_nodes
from .wrk import WrkRun, run_wrk_on_each

RATIO_MIN = 0.9


@dataclass(frozen=True)
class Comparison:
    """The requests a second of each round."""

    title: str
    rates: list[float]
    other_rates: list[float]

    @property
    def ratio(self) -> float:
        """Taken within each round, since the machine's speed changes between rounds."""
        return median(rate / other for rate, other in zip(self.rates, self.other_rates, strict=True))

    @property
    def meets_targets(self) -> bool:
        return self.ratio >= RATIO_MIN

    def rows(self) -> list[dict[str, str]]:
        row = {
            "Work": self.title,
            "This binary, requests/s": _median_and_range(self.rates),
            "The other, requests/s": _median_and_range(self.other_rates),
            "Ratio": f"{self.ratio:.2f}",
            "Target": f"{RATIO_MIN:.2f}",
            "Verdict": "met" if self.meets_targets else "MISSED",
        }
        return [row]


@dataclass(frozen=True)
class Side:
    """One binary's running nodes, on a ledger of its own."""

    ledger: Ledger
    work: Throughput
    urls: list[str]
    runs: list[WrkRun] = field(default_factory=list)

    def run_round(self, seconds: int) -> None:
        events_before = self.ledger.event_count()
        run = run_wrk_on_each(self.urls, self.work.script, self.work.keys, seconds)
        require_events(self.work, run.requests, self.ledger.event_count() - events_before)
        # Otherwise this binary's checkpointing would go on during the other's round.
        self.ledger.wait_for_checkpoint(CHECKPOINT_SECONDS_MAX)
        self.runs.append(run)

    def rates(self) -> list[float]:
        return [run.per_second for run in self.runs]


def compare(bench: Bench, other_bench: Bench, work_on: Callable[[Bench], Throughput]) -> Comparison:
    # Both ledgers are loaded before either node is warmed up.
    plans = [(each.busy.ledger, work_on(each)) for each in (bench, other_bench)]
    with ExitStack() as nodes:
        this, other = (
            Side(ledger, work, [api.url for api in nodes.enter_context(warm_nodes(ledger, work))])
            for ledger, work in plans
        )
        for number in range(bench.load.rounds):
            # They take turns at going first, so that a steady change in the machine's speed favours neither.
            for side in (other, this) if number % 2 else (this, other):
                side.run_round(bench.load.seconds)
    return Comparison(this.work.title, this.rates(), other.rates())


def _median_and_range(rates: list[float]) -> str:
    return f"{median(rates):,.0f} ({min(rates):,.0f} to {max(rates):,.0f})"
