"""What a request costs on something large, against the same request on something small."""

from collections.abc import Callable
from statistics import median
from typing import TypeVar

from .report import Limit

SAMPLES = 50

Subject = TypeVar("Subject")


def growth(
    title: str, seconds: Callable[[Subject, int], float], small: Subject, large: Subject, bound: float = 2
) -> Limit:
    """`seconds` also gets the sample's number. The two take turns, so both meet the same machine."""
    samples = [(seconds(small, number), seconds(large, number)) for number in range(SAMPLES)]
    on_small, on_large = (median(times) for times in zip(*samples, strict=True))
    return Limit(
        title, on_large / on_small, bound, "x", f"{on_large * 1e3:.2f} ms and {on_small * 1e3:.2f} ms"
    )
