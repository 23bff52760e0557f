"""Prints results as a Markdown table, which reads well in a terminal and pastes into the docs."""

from collections.abc import Sequence

from .measure import Result

HEADINGS = (
    "Work",
    "Requests/s",
    "p95 ms",
    "pgbench",
    "Baseline/s",
    "Ratio",
    "Target",
    "Statements/request",
    "Verdict",
)


def table(results: Sequence[Result]) -> str:
    rows: list[Sequence[str]] = [HEADINGS, *map(_cells, results)]
    widths = [max(len(row[column]) for row in rows) for column in range(len(HEADINGS))]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def _cells(result: Result) -> Sequence[str]:
    work = result.work
    return (
        work.title,
        f"{result.per_second:,.0f}",
        f"{result.p95_ms:.1f}",
        work.baseline.value,
        f"{result.baseline_per_second:,.0f}",
        f"{result.ratio:.2f}",
        f"{work.ratio_min:.2f}",
        f"{result.statements_per_request:.2f} (at most {work.statements_max:g})",
        "met" if result.meets_targets else "MISSED",
    )
