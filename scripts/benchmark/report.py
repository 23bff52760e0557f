"""Prints results as Markdown tables, which read well in a terminal and paste into the docs."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Protocol


class Outcome(Protocol):
    @property
    def meets_targets(self) -> bool: ...

    def rows(self) -> list[dict[str, str]]:
        """Each row's cells, by heading."""


def tables(outcomes: Sequence[Outcome]) -> str:
    """Neighbouring rows with the same headings share a table."""
    rows = (row for outcome in outcomes for row in outcome.rows())
    return "\n\n".join(
        _table([headings, *(list(row.values()) for row in group)]) for headings, group in groupby(rows, list)
    )


def _table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


@dataclass(frozen=True)
class Limit:
    """A figure that must stay at or below a bound."""

    title: str
    value: float
    bound: float
    unit: str
    detail: str = ""


@dataclass(frozen=True)
class Limits:
    limits: Sequence[Limit]
    details: Sequence[Outcome] = ()

    @property
    def meets_targets(self) -> bool:
        holds = all(limit.value <= limit.bound for limit in self.limits)
        return holds and all(outcome.meets_targets for outcome in self.details)

    def rows(self) -> list[dict[str, str]]:
        return [row for outcome in self.details for row in outcome.rows()] + [
            {
                "Figure": limit.title,
                "Measured": f"{limit.value:,.2f} {limit.unit}",
                "At most": f"{limit.bound:g} {limit.unit}",
                "From": limit.detail,
                "Verdict": "met" if limit.value <= limit.bound else "MISSED",
            }
            for limit in self.limits
        ]
