"""Which path made which peak in the score that was computed last, and that score's derivatives."""

import numpy as np

from localizer.arrays import Floats
from localizer.compiled import kernel, uncounted
from localizer.methods.likelihood.fastmath import f32
from localizer.methods.likelihood.panel.capture.peaks import MAX_PEAKS
from localizer.methods.likelihood.panel.paths.records import PLACE_AXES, Record, Records
from localizer.methods.likelihood.panel.scoring.association import Scoring
from localizer.methods.likelihood.panel.scoring.clutter import directions_apart, wrapped


@uncounted
def _peak_less_path(frame: Record, peak: int, moved: Record) -> tuple[float, float, float, float]:
    at = moved.peak_place
    off_1, off_2, off_3 = directions_apart(frame, peak, at[1], at[2], at[3])
    return wrapped(frame.delay[peak] - at[0], frame.period[0]), off_1, off_2, off_3


@kernel
def pairings(scoring: Scoring, count: int) -> tuple[Floats, Floats]:
    """For the last score: [path, peak] how likely each pair is, and [path, peak, axis] its gap."""
    weight = np.zeros((count, scoring.frame.count))
    off = np.zeros((count, scoring.frame.count, PLACE_AXES))
    for k in range(count):
        for peak in range(scoring.frame.count):
            odds = scoring.odds[k, peak]
            weight[k, peak] = odds / (_rivals(scoring.odds, count, k, peak) + odds)
            for axis, gap in enumerate(_peak_less_path(scoring.frame, peak, scoring.moved[k])):
                off[k, peak, axis] = gap
    return weight, off


@uncounted
def _rivals(odds: Floats, count: int, k: int, peak: int) -> float:
    """The odds against pairing path k with the peak: either may go with another, or with none."""
    against = f32(1)
    for other in range(count):
        against += odds[other, peak] if other != k else f32(0)
    for other in range(MAX_PEAKS):
        against += odds[k, other] if other != peak else f32(0)
    return against


@uncounted
def add_derivatives(
    scoring: Scoring, paths: Records, count: int, gradient: Floats, curvature: Floats
) -> None:
    """Add the last score's gradient and Gauss-Newton curvature in x, y and the bias in ns."""
    frame, freedom = scoring.frame, scoring.settings.place_freedom
    for k in range(count):
        path, moved = paths[k], scoring.moved[k]
        for peak in range(frame.count):
            odds = scoring.odds[k, peak]
            if odds < 0.01:
                continue
            responsibility = odds / (_rivals(scoring.odds, count, k, peak) + odds)
            if responsibility < 0.01:
                continue
            off = _peak_less_path(frame, peak, moved)
            sigmas2, noise = f32(0), frame.variance[peak] * moved.noise_factor
            for axis in range(PLACE_AXES):
                sigmas2 += off[axis] ** 2 / (moved.variance[axis] + noise)
            weight = responsibility * (freedom + frame.dimensions) / (freedom + sigmas2)
            for axis in range(PLACE_AXES):
                unit = frame.bins_per_ns if axis == 0 else f32(1)
                slope = (
                    path.per_x_m[axis] * unit,
                    path.per_y_m[axis] * unit,
                    unit * f32(axis == 0),
                )
                precision = weight / (moved.variance[axis] + noise)
                for row in range(3):
                    gradient[row] += precision * off[axis] * slope[row]
                    for column in range(3):
                        curvature[row, column] += precision * slope[row] * slope[column]
