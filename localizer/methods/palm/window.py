"""Cuts an observation down to what PALM reads: a short range of delays of a power map."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from localizer.arrays import Floats, chunks_of
from localizer.parallel import CHUNK
from localizer.preparation.comb import power_maps_of
from localizer.radio.observations import Csi, Observations, PowerMaps
from localizer.radio.sounder import Condition, Sounder

MIN_SPAN = 48  # resolution bins
MIN_SPAN_S = 480e-9
MAX_SPAN = 128  # resolution bins; it bounds the cost of a fix at a wide bandwidth
_FINEST_STEP = 0.25  # resolution bins; finer samples are skipped
_LEAD_SHARE = 0.25  # This share of a window lies before its strongest sample.
_ALIGNED_LEAD = 4  # resolution bins ahead of a known first arrival


@dataclass(frozen=True, kw_only=True, eq=False)
class Window:
    """One observation with unit noise. Delays are in the trained sounder's resolution bins."""

    power: Floats  # [beam, delay], float32
    profile: Floats | None  # [delay]
    start: float  # The delay of the first sample.
    step: float
    pulse_step: float  # The same step in the observation's own resolution bins.
    period: float  # 0 where delays do not wrap.
    aligned: bool
    trigger: float  # NaN: unsynchronized
    clock_sigma: float
    snr_db: float
    snapshots: int

    @property
    def stop(self) -> float:
        return self.start + self.step * self.power.shape[1]

    @property
    def synchronized(self) -> bool:
        return math.isfinite(self.trigger)

    @property
    def condition(self) -> Condition:
        return Condition(
            snr_db=self.snr_db, snapshots=self.snapshots, synchronized=self.synchronized
        )

    def without_clock(self) -> Self:
        return replace(self, trigger=math.nan)


def windows_of(
    observations: Observations, sounder: Sounder, expected_s: tuple[float, float]
) -> Iterator[Window]:
    """Yield a window for each observation of a prepared batch.

    `expected_s` is the range of absolute delays in which the map's strongest paths arrive.
    """
    circular = isinstance(observations, Csi)
    for chunk in chunks_of(observations, CHUNK):
        yield from _cut(power_maps_of(chunk), sounder.bandwidth_hz, expected_s, circular=circular)


def _cut(
    maps: PowerMaps, unit_hz: float, expected_s: tuple[float, float], *, circular: bool
) -> Iterator[Window]:
    count = len(maps.delay_s)
    step_s = float(maps.delay_s[-1] - maps.delay_s[0]) / (count - 1)
    pulse_step = step_s * maps.bandwidth_hz
    span = min(MAX_SPAN, max(MIN_SPAN, MIN_SPAN_S * unit_hz))
    length = min(count, round(span / pulse_step))
    stride = max(1, min(int(_FINEST_STEP / pulse_step), length // 8))
    period_s = count * step_s if circular else 0.0
    for row in range(len(maps)):
        if length == count and not circular:
            first = 0
        elif maps.first_arrival_aligned:
            first = round(-maps.delay_s[0] / step_s - _ALIGNED_LEAD / pulse_step)
        else:
            first = _strongest_sample(maps, row, expected_s, period_s) - int(_LEAD_SHARE * length)
        if not circular:
            first = min(max(first, 0), count - length)
        samples = np.arange(first, first + length, stride)
        trigger = float(maps.trigger_s[row]) * unit_hz
        yield Window(
            power=maps.power[row].take(samples, axis=1, mode="wrap"),
            profile=None if maps.profile is None else maps.profile[row].take(samples, mode="wrap"),
            start=float(maps.delay_s[0] + first * step_s) * unit_hz,
            step=stride * step_s * unit_hz,
            pulse_step=round(stride * pulse_step, 4),
            period=period_s * unit_hz,
            aligned=maps.first_arrival_aligned,
            trigger=trigger if math.isfinite(trigger) else math.nan,
            clock_sigma=maps.clock_sigma_s * unit_hz,
            snr_db=float(maps.snr_db[row]),
            snapshots=maps.snapshots,
        )


def _strongest_sample(
    maps: PowerMaps, row: int, expected_s: tuple[float, float], period_s: float
) -> int:
    """Return the delay sample that the window is placed around.

    With a clock, delays at which the map has no strong path count for less. So a noise peak there
    is less likely to pull the window away from the signal.
    """
    power = maps.power[row]
    strength = power.max(axis=0)
    margin_s = 4 * maps.clock_sigma_s + 1 / maps.bandwidth_hz
    after_s = maps.trigger_s[row] + maps.delay_s - (expected_s[0] - margin_s)
    if period_s:
        after_s %= period_s
    expected = (after_s >= 0) & (after_s <= expected_s[1] - expected_s[0] + 2 * margin_s)
    # They are not ruled out: a strong signal from outside the map must be seen to be flagged.
    return int(np.where(expected, strength, strength / 2).argmax())
