"""Measures a command that reads the whole log, beside the time that psql needs to copy the events out."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from .bench import Bench
from .ledger import Ledger
from .population import Population
from .process import BenchmarkError, Usage

SIZE_FACTOR = 10
PEAK_MIB_MAX = 256
# The smaller log fits in Postgres's buffers and the larger does not, so each event costs a little more.
TIME_GROWTH_MAX = 15
# What the allocator alone adds from one run to another.
MEMORY_GROWTH_MIB_MAX = 16


@dataclass(frozen=True)
class WholeLog:
    """One command, and the multiple of the baseline that it may take."""

    title: str
    arguments: Callable[[Ledger, Path], list[str]]
    """Is given an empty folder for each run. What it does itself is not measured."""
    ratio_max: float | None = None
    changes_ledger: bool = False


@dataclass(frozen=True)
class Figures:
    events: int
    seconds: float
    baseline_seconds: float
    peak_mib: float

    @property
    def ratio(self) -> float:
        return self.seconds / self.baseline_seconds


@dataclass(frozen=True)
class Result:
    work: WholeLog
    small: Figures
    large: Figures

    @property
    def time_growth(self) -> float:
        return self.large.seconds / self.small.seconds

    @property
    def meets_targets(self) -> bool:
        return (
            (self.work.ratio_max is None or self.large.ratio <= self.work.ratio_max)
            and self.time_growth <= TIME_GROWTH_MAX
            and self.large.peak_mib < min(PEAK_MIB_MAX, self.small.peak_mib + MEMORY_GROWTH_MIB_MAX)
        )

    def rows(self) -> list[dict[str, str]]:
        judged = {
            "Target": f"{self.work.ratio_max:g}" if self.work.ratio_max else "",
            "Growth": f"{self.time_growth:.1f} x",
            "Verdict": "met" if self.meets_targets else "MISSED",
        }
        return [self._cells(self.small), self._cells(self.large) | judged]

    def _cells(self, figures: Figures) -> dict[str, str]:
        return {
            "Command": self.work.title,
            "Events": f"{figures.events:,}",
            "Seconds": f"{figures.seconds:.2f}",
            "COPY seconds": f"{figures.baseline_seconds:.2f}",
            "Ratio": f"{figures.ratio:.1f}",
            "Target": "",
            "Growth": "",
            "Peak MiB": f"{figures.peak_mib:.0f}",
            "Verdict": "",
        }


def measure(bench: Bench, work: WholeLog) -> Result:
    small = _measure_on(bench, work, bench.events // SIZE_FACTOR)
    return Result(work, small, large=_measure_on(bench, work, bench.events))


def _measure_on(bench: Bench, work: WholeLog, events: int) -> Figures:
    population = Population.of_events(events)
    take = bench.fixtures.copy if work.changes_ledger else bench.fixtures.original
    runs, baselines = [], []
    with take(population) as loaded:
        # Brings the events into the system's cache, or the baseline would pay for that and flatter the ratio.
        _copy_out(loaded.ledger)
        for _ in range(bench.load.rounds):
            baselines.append(_copy_out(loaded.ledger))
            with bench.fixtures.scratch() as scratch:
                runs.append(_run(loaded.ledger, work.arguments(loaded.ledger, scratch)))
    return Figures(
        population.events,
        seconds=median(run.seconds for run in runs),
        baseline_seconds=median(baselines),
        peak_mib=max(run.peak_mib for run in runs),
    )


def _copy_out(ledger: Ledger) -> float:
    started = time.monotonic()
    ledger.database.run_tool("psql", "--no-psqlrc", "--output", os.devnull, "-c", "COPY events TO STDOUT")
    return time.monotonic() - started


def _run(ledger: Ledger, arguments: list[str]) -> Usage:
    answer, usage = ledger.run_measured(*arguments)
    if answer["events"] != (events := ledger.event_count()):
        raise BenchmarkError(f"`{' '.join(arguments)}` covered {answer['events']:,} of {events:,} events")
    return usage
