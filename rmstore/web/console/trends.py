"""A station's traffic over time, as charts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from rmstore.store.reading.browsing import Record
from rmstore.web.console.axes import Axis, Tick, round_step

_EPOCH = datetime(2001, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Period:
    title: str
    step_title: str
    step: timedelta
    steps: int
    tick: timedelta
    tick_layout: str

    def since(self, now: datetime) -> datetime:
        """Return when the chart begins.

        Steps start at round times, and the last is not over yet.
        """
        return _floor(now, self.step) - (self.steps - 1) * self.step


PERIODS = {
    "hour": Period("Hour", "2 minutes", timedelta(minutes=2), 30, timedelta(minutes=10), "%H:%M"),
    "day": Period("24 hours", "30 minutes", timedelta(minutes=30), 48, timedelta(hours=4), "%H:%M"),
    "week": Period("7 days", "4 hours", timedelta(hours=4), 42, timedelta(days=1), "%d %b"),
    "month": Period("30 days", "day", timedelta(days=1), 30, timedelta(days=7), "%d %b"),
}


@dataclass(frozen=True, kw_only=True)
class Point:
    x: float
    y: float
    start: datetime
    value: float
    follows: bool  # The step before has a point too, so a line may join them.


@dataclass(frozen=True, kw_only=True)
class Chart:
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    series: dict[str, list[Point]]  # By column.
    step_width: float
    width: int = 440  # Without the axes.
    height: int = 104


def chart(
    steps: Sequence[Record],
    columns: Sequence[str],
    period: Period,
    since: datetime,
    *,
    factor: float = 1.0,
    least_top: float = 0.1,
) -> Chart:
    """Lay out a chart of these columns, each multiplied by `factor`.

    A step without a value, or with an infinite one, leaves a gap.
    """
    values = {column: _by_start(steps, column, factor) for column in columns}
    highest = max([least_top, *(value for one in values.values() for value in one.values())])
    grid = round_step(highest / 4)
    x = Axis(0, period.steps, 0, Chart.width)
    y = Axis(0, math.ceil(highest / grid) * grid, Chart.height, 0)
    series = {
        column: [
            Point(
                x=x((start - since) / period.step + 0.5),
                y=y(value),
                start=start,
                value=value,
                follows=start - period.step in one,
            )
            for start, value in one.items()
        ]
        for column, one in values.items()
    }
    return Chart(
        x_ticks=_time_ticks(period, since, x), y_ticks=y.ticks(4), series=series, step_width=x(1)
    )


def _by_start(steps: Sequence[Record], column: str, factor: float) -> dict[datetime, float]:
    known = (step for step in steps if step[column] is not None and math.isfinite(step[column]))
    return {step["start"]: step[column] * factor for step in known}


def _time_ticks(period: Period, since: datetime, x: Axis) -> list[Tick]:
    starts = {place: since + place * period.step for place in range(period.steps)}
    return [
        (x(place), start.strftime(period.tick_layout))
        for place, start in starts.items()
        if start == _floor(start, period.tick)
    ]


def _floor(moment: datetime, step: timedelta) -> datetime:
    return _EPOCH + (moment - _EPOCH) // step * step
