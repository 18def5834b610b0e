"""Which of the peaks that a map lacks come back in the captures nearby, as a real path would.

Noise and diffuse scattering make new peaks in every capture. A path makes the same peak again a
few metres away, shifted in delay by the way that the device has moved towards its source. The
station cannot see where that source lies, so every direction of arrival is tried.
"""

from typing import NamedTuple

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import kernel, uncounted
from localizer.learning.reading import DELAY, POWER
from localizer.methods.likelihood.panel.paths.merging import LIGHT_NS_PER_M
from localizer.methods.likelihood.panel.paths.records import PLACE_AXES, Record, Records
from localizer.methods.likelihood.panel.scoring.clutter import Bins, to_nearest_lobe

_ARRIVALS = 32
_PRESENT = 0.8  # The chance that a path is also in a capture right beside.
_POWER_VARIANCE = 1.0  # In nepers², between two captures of one path.
# A path's place follows its slopes only roughly. These add to its sigma with every metre.
_DELAY_SLACK_NS_PER_M = 0.1 * LIGHT_NS_PER_M
_DIRECTION_SLACK_BINS = 1.5  # Over the path's length in metres.
_SHORTEST_M = 5.0


class Sightings(NamedTuple):
    """The peaks of many captures, end to end. Powers are path gains in nepers."""

    xy_m: Floats  # [capture, xy]
    faintest: Floats  # [capture]: the power below which a path makes no peak there
    offsets: Ints  # [capture + 1]
    peaks: Records  # PEAK
    period_bins: Floats  # [axis]; these three are the `Aperture`'s
    stagger_bins: float
    width_wavelengths: Floats  # [axis]


@kernel
def recurrence(
    seen: Sightings, capture: int, peak: int, near: Ints, reach_m: float, slopes: Floats
) -> float:
    """The log of how much likelier the `near` captures are if the peak is a path than if not.

    It writes the likeliest slopes into `slopes` [delay | first direction axis, per x | per y].
    """
    own = seen.peaks[peak]
    across = min(abs(own.value[1]), seen.width_wavelengths[0])
    bins_per_m = np.sqrt(seen.width_wavelengths[0] ** 2 - across**2) / _length_m(own)
    tried, off, total, best = np.empty((2, 2)), np.empty(PLACE_AXES), 0.0, -1.0
    for arrival in range(_ARRIVALS):
        cos, sin = np.cos(2 * np.pi * arrival / _ARRIVALS), np.sin(2 * np.pi * arrival / _ARRIVALS)
        tried[0, 0], tried[0, 1] = -LIGHT_NS_PER_M * cos, -LIGHT_NS_PER_M * sin
        # A step across the ray turns it at the station: one way, or after an odd number of walls
        # the other. A ray that bends round an edge does not turn at all.
        for way in (-1, 0, 1):
            tried[1, 0], tried[1, 1] = -way * bins_per_m * sin, way * bins_per_m * cos
            odds = 1.0
            for other in near:
                x_m = seen.xy_m[other, 0] - seen.xy_m[capture, 0]
                y_m = seen.xy_m[other, 1] - seen.xy_m[capture, 1]
                chance = _PRESENT * audible(seen, other, own) / (1 + (x_m**2 + y_m**2) / reach_m**2)
                if other != capture and chance > 0.02:
                    ratio, _ = best_match(seen, own, tried, x_m, y_m, other, off)
                    odds *= 1 - chance + chance * ratio
            total += odds
            if odds > best:
                best, slopes[:] = odds, tried
    return np.log(total / (3 * _ARRIVALS))


@uncounted
def audible(seen: Sightings, capture: int, peak: Record) -> float:
    """The chance that a path as strong as this peak would make a peak in that capture."""
    return 1 / (1 + np.exp(2 * (seen.faintest[capture] - peak.value[POWER])))


@uncounted
def best_match(
    seen: Sightings, own: Record, slopes: Floats, x_m: float, y_m: float, capture: int, off: Floats
) -> tuple[float, int]:
    """The capture's peak that is likeliest to be the same path, if it was taken this far away.

    Returns the density of that peak under the path over its density as clutter, and its index, or
    0 and -1. `off` [axis] gets its place less the expected one.
    """
    apart_m2, best, chosen = x_m**2 + y_m**2, 0.0, -1
    later_ns = slopes[0, 0] * x_m + slopes[0, 1] * y_m
    turned_bins = slopes[1, 0] * x_m + slopes[1, 1] * y_m
    for index in range(seen.offsets[capture], seen.offsets[capture + 1]):
        other = seen.peaks[index]
        off_ns = other.value[DELAY] - own.value[DELAY] - later_ns
        volume = own.variance[DELAY] + other.variance[DELAY] + apart_m2 * _DELAY_SLACK_NS_PER_M**2
        sigmas2 = off_ns**2 / volume
        if sigmas2 > 16:
            continue
        sigmas2 += (other.value[POWER] - own.value[POWER]) ** 2 / _POWER_VARIANCE
        volume *= (2 * np.pi) ** 2 * _POWER_VARIANCE
        apart = bins_apart(seen, other.value, own.value, turned_bins)
        for axis in range(3):
            if seen.width_wavelengths[axis]:
                variance = own.variance[axis + 1] + other.variance[axis + 1]
                variance += apart_m2 * (_DIRECTION_SLACK_BINS / _length_m(own)) ** 2
                sigmas2, volume = (
                    sigmas2 + apart[axis] ** 2 / variance,
                    volume * 2 * np.pi * variance,
                )
        ratio = np.exp(-0.5 * sigmas2) / (np.sqrt(volume) * other.clutter)
        if ratio > best:
            best, chosen = ratio, index
            off[0], off[1], off[2], off[3] = off_ns, apart[0], apart[1], apart[2]
    return best, chosen


@uncounted
def bins_apart(seen: Sightings, one: Floats, other: Floats, turned_bins: float) -> Bins:
    """The direction of one path less another's, to the nearest grating lobe."""
    period = seen.period_bins
    apart = (one[1] - other[1] - turned_bins, one[2] - other[2], one[3] - other[3])
    return to_nearest_lobe(apart, (period[0], period[1], period[2]), seen.stagger_bins)


@uncounted
def _length_m(peak: Record) -> float:
    return max(peak.value[DELAY] / LIGHT_NS_PER_M, _SHORTEST_M)
