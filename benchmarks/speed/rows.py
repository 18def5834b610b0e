"""A row of the performance table. Each part of the benchmark has `rows() -> Iterator[Row]`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks.measure import per_call

CORRELATION_SAMPLES = 1536


@dataclass(frozen=True)
class Row:
    what: str
    value: float
    unit: str  # "D", "×", "GB", "min"
    target: float
    detail: str
    at_least: bool = False  # True if the target is a minimum, false if it is a maximum.

    def __str__(self) -> str:
        met = self.value >= self.target if self.at_least else self.value <= self.target
        target = f"{'≥' if self.at_least else '≤'} {self.target:g} {self.unit}"
        cells = (self.what, f"{self.value:.3g} {self.unit}", target, "yes" if met else "**no**")
        return f"| {' | '.join(cells)} | {self.detail} |"


def time_ratio(
    what: str,
    first_s: float,
    second_s: float,
    target: float,
    unit: str = "×",
    *,
    at_least: bool = False,
) -> Row:
    scale, of_time = (1, "s") if max(first_s, second_s) >= 1 else (1e3, "ms")
    detail = f"{first_s * scale:.3g} {of_time} against {second_s * scale:.3g} {of_time}"
    return Row(what, first_s / second_s, unit, target, detail, at_least)


def correlation(cells: int) -> Callable[[int], object]:
    """Return the work that defines the unit D: a float32 matrix, cells × 1,536, times a vector."""
    maps = np.random.default_rng(0).random((cells, CORRELATION_SAMPLES), np.float32)
    query = maps[0].copy()
    return lambda call: maps @ query


def in_units_of_d(what: str, work: Callable[[int], object], cells: int, target: float) -> Row:
    work_s, d_s = per_call(work, correlation(cells))
    return time_ratio(what, work_s, d_s, target, "D")
