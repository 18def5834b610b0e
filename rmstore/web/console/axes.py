"""From data to the coordinates of a drawing."""

import math
from dataclasses import dataclass

Tick = tuple[float, str]  # Its place in the drawing, and its label.


@dataclass(frozen=True)
class Axis:
    """A linear scale from data to a drawing. `low` is drawn at `start`, and `high` at `end`."""

    low: float
    high: float
    start: float
    end: float

    def __call__(self, value: float) -> float:
        return self.start + (value - self.low) / (self.high - self.low) * (self.end - self.start)

    def ticks(self, at_most: float) -> list[Tick]:
        step = round_step((self.high - self.low) / at_most)
        first, last = math.ceil(self.low / step - 1e-9), math.floor(self.high / step + 1e-9)
        return [(self(n * step), f"{n * step:.10g}") for n in range(first, last + 1)]


def round_step(at_least: float) -> float:
    """Return the smallest step of 1, 2 or 5 times a power of ten that is at least this large."""
    power = 10.0 ** math.floor(math.log10(at_least))
    return next(n * power for n in (1, 2, 5, 10) if n * power >= at_least * (1 - 1e-9))
