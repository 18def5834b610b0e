"""Tells the snapshots of one capture from the captures of different devices.

CSI with three axes can be either: [snapshot, antenna, subcarrier] or [observation, antenna,
subcarrier]. The snapshots of one capture fade, but their strongest paths stay in the same
resolution bins. Those of different devices lie elsewhere.
"""

import math
from collections.abc import Iterable

import numpy as np

from localizer.arrays import Complexes, Ints
from localizer.radio.given_arrays import observation_warning

_COMPARED_ROWS = 24
DIFFERENT_DEVICES = 0.2  # An agreement below this means different devices.
_ONE_DEVICE = 0.45
_USUAL_SNAPSHOTS = 16  # A longer run may also be many captures of a device that hardly moves.
_FALSE_ALARM = 0.01  # How often noise alone may pass for a path.


def agreement(csi: Complexes, place: Ints) -> float:
    """Measures from 0 to 1 how far rows [row, antenna, subcarrier] show the same paths.

    It is the mean power that a row has where another one peaks, relative to its own peak.
    `place` is each subcarrier's place on the comb. NaN means that too few rows stand out of noise.
    """
    rows = csi[:: math.ceil(len(csi) / _COMPARED_ROWS)]
    peaks, maps = [], []
    for row in rows:
        on_comb = np.zeros((len(row), place.max() + 1), np.complex128)
        on_comb[:, place] = np.where(np.isfinite(row), row, 0)
        # Twice as many delays as subcarriers, so that a path between two bins keeps its power.
        power = abs(np.fft.ifft(np.fft.fft(on_comb, axis=0), 2 * on_comb.shape[1])).ravel() ** 2
        noise = np.median(power) / math.log(2)
        if power.max() > noise * math.log(power.size / _FALSE_ALARM):
            peaks.append(power.argmax())
            maps.append(((power - noise) / (power.max() - noise)).astype(np.float32))
    if len(peaks) < max(2, len(rows) / 2):
        return math.nan
    at_peaks = np.array([one[peaks] for one in maps])
    return float(at_peaks[~np.eye(len(peaks), dtype=bool)].mean())


def first_axis_is_observations(
    count: int, first_rows: Complexes, place: Ints, other_counts: Iterable[int], remedy: str
) -> bool:
    """Decides whether CSI with three axes holds `count` observations, or one of `count` snapshots.

    `other_counts` are the lengths of the arrays that have a value per observation. If one of them
    is `count`, that settles it. Otherwise the samples decide, with a warning unless they are
    clearly one capture. The warning ends with `remedy`.
    """
    if count == 1 or count in other_counts:
        return True
    alike = agreement(first_rows, place)
    if alike >= _ONE_DEVICE and count <= _USUAL_SNAPSHOTS:
        return False
    if separate := alike < DIFFERENT_DEVICES:
        taken = f"{count} observations of one snapshot each, because their paths differ"
    else:
        taken = f"{count} snapshots of one device, which gives one fix"
    observation_warning(f"csi has 3 axes, and its first is taken as {taken}. {remedy}")
    return separate
