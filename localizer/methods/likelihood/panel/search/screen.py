"""The first pass, over every cell: do its strongest paths point where the strongest peaks do?

It ignores the delays between paths, so it needs no clock bias and costs a few nanoseconds a cell.
"""

import numpy as np

from localizer.arrays import Floats
from localizer.compiled import inlined, kernel
from localizer.methods.likelihood.fastmath import f32
from localizer.methods.likelihood.panel.paths.merging import LIGHT_NS_PER_M
from localizer.methods.likelihood.panel.paths.records import Record
from localizer.methods.likelihood.panel.scoring.clutter import directions_apart, wrapped

_ANCHOR_RANGE = 3.0  # Nepers below the strongest peak.
_MAX_ANCHORS = 8
_LEVEL_VARIANCE = 1.5
_BLOCK = 256  # Cells at a time, so that the scratch arrays stay in the first-level cache.
_MATCH_ODDS = 100.0  # What a perfect match with a peak that is surely no noise is worth.


@inlined
def anchor_count(frame: Record) -> int:
    """How many of the strongest peaks are worth pairing with a cell's strongest paths."""
    count = 0
    while (
        count < min(frame.count, _MAX_ANCHORS)
        and frame.level[count] > frame.level[0] - _ANCHOR_RANGE
    ):
        count += 1
    return count


@inlined
def pair_match(
    frame: Record,
    settings: Record,
    peak: int,
    place: tuple[float, float, float, float],
    log_power: float,
    spacing_m: float,
    per_clock_ns: float,
) -> float:
    """From 0 to 1: how well a path at this absolute place could make the peak, near its cell."""
    apart = directions_apart(frame, peak, place[1], place[2], place[3])
    # Across a cell, a direction changes by at most the cell's size over the path's length.
    within_cell = f32(0.4 * LIGHT_NS_PER_M) * spacing_m / max(place[0], f32(10))
    variance = f32(2) * settings.reflected_direction_sigma**2 + within_cell * within_cell
    floor = f32(1.5) * frame.variance[peak] + f32(0.005)
    sigmas2 = (
        apart[0] ** 2 / (variance * frame.width_wavelengths[1] ** 2 + floor)
        + apart[1] ** 2 / (variance * frame.width_wavelengths[2] ** 2 + floor)
        + apart[2] ** 2 / (variance * frame.width_wavelengths[3] ** 2 + floor)
    )
    sigmas2 += (frame.level[peak] - frame.log_gain - log_power) ** 2 * f32(1 / _LEVEL_VARIANCE)
    peak_ns = frame.delay[peak] / frame.bins_per_ns + f32(frame.trigger_ns)
    sigmas2 += (wrapped(peak_ns - place[0], f32(frame.period_ns)) * per_clock_ns) ** 2
    match = f32(1) / (f32(1) + min(sigmas2, f32(1e4)) * f32(0.125))
    return match * match * match * match


@inlined
def realness(frame: Record, peak: int) -> float:
    """From 0 to 1: how much rarer than noise the peak is, on the scale of `_MATCH_ODDS`."""
    return f32(1) / (f32(1) + f32(1e4) * frame.noise_density[peak])


@kernel
def screen(
    frame: Record, settings: Record, leading: Floats, spacing_m: float, per_clock_ns: float
) -> Floats:
    """[cell]: rough odds that the device is in each cell. Only their order matters."""
    cells = leading.shape[2]
    odds, matches = np.ones(cells, np.float32), np.empty(_BLOCK, np.float32)
    for start in range(0, cells, _BLOCK):
        stop = min(start + _BLOCK, cells)
        for peak in range(anchor_count(frame)):
            matches[:] = 0
            for rank in range(len(leading)):
                delay, log_power = leading[rank, 0, start:stop], leading[rank, 4, start:stop]
                at_0, at_1 = leading[rank, 1, start:stop], leading[rank, 2, start:stop]
                at_2 = leading[rank, 3, start:stop]
                for i in range(len(delay)):
                    place = (delay[i], at_0[i], at_1[i], at_2[i])
                    matches[i] += pair_match(
                        frame,
                        settings,
                        peak,
                        place,
                        log_power[i],
                        f32(spacing_m),
                        f32(per_clock_ns),
                    )
            worth, block = f32(_MATCH_ODDS) * realness(frame, peak), odds[start:stop]
            for i in range(len(block)):
                block[i] *= f32(1) + worth * matches[i]
    return odds
