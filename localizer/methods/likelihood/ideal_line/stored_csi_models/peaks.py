"""Finds a capture's paths without a map: take the strongest peak, subtract it, and repeat."""

import numpy as np

from localizer.arrays import Complexes, Floats, Ints
from localizer.compiled import inlined, kernel
from localizer.methods.likelihood.fastmath import squared
from localizer.methods.likelihood.ideal_line.records import Records
from localizer.methods.likelihood.ideal_line.stored_csi_models.spectrum import (
    MATCHED_COLUMN_STEP,
    MATCHED_ROW_STEP,
    Spectrum,
    overlap,
    projection,
)
from localizer.preparation.noise_level import noise_exceeds
from localizer.radio.sounder import Sounder

PEAK = np.dtype(
    [(name, "f4") for name in ("delay_ns", "u", "power", "delay_variance_ns2", "u_variance")]
)
_MAX_PEAKS = 12
_MAX_SEEDS = 300  # Seeds are the places of a coarse grid where the search for a peak may start.
_NOISE_PEAK_RATE = 7e-4  # The chance that noise makes a peak in one resolution bin.
_FREE_PEAK_COST = 6.0  # Nats taken off per peak, so that fitting noise gains nothing.


def least_power(snapshots: int) -> float:
    """Return the least power, over noise, that a peak must have to be kept."""
    return noise_exceeds(snapshots, _NOISE_PEAK_RATE) - 1


def find_peaks(spectrum: Spectrum, matched: Floats, sounder: Sounder) -> Records:
    """Return the capture's peaks as PEAK records, with their powers over noise."""
    period, snapshots, _ = spectrum.taps.shape
    least = least_power(snapshots)
    coarse = matched[::2, ::2].ravel()
    seeds = np.flatnonzero(coarse > max(0.7 * least, 1e-3 * coarse.max()))
    seeds = seeds[np.argsort(-coarse[seeds])[:_MAX_SEEDS]]
    rows, columns = np.divmod(seeds, matched.shape[1] // 2)
    places, power = _pursue(
        spectrum, 2 * MATCHED_ROW_STEP * rows, 2 * MATCHED_COLUMN_STEP * columns, 1 + 0.7 * least
    )
    places, power = places[power > 1 + least], power[power > 1 + least] - 1
    peaks = np.empty(len(power), PEAK)
    peaks["delay_ns"] = places[:, 1] * (sounder.period_s * 1e9 / period)
    peaks["u"], peaks["power"] = places[:, 0] * (2 / len(spectrum.along)) - 1, power
    # The Cramér-Rao bound on a peak's place, in squared resolution bins. It is raised by half,
    # because nearby paths disturb the estimate.
    variance = 1.5 * 1.5 / np.pi**2 * (1 + 1 / power) / (snapshots * power)
    peaks["delay_variance_ns2"] = variance * (1e9 / sounder.bandwidth_hz) ** 2
    peaks["u_variance"] = variance * (2 / sounder.antennas) ** 2
    return peaks


def free_fit(peaks: Records, snapshots: int, per_noise: float) -> float:
    """Return the score of a model that may put paths anywhere, to compare the map's score with."""
    level = np.maximum((1 + peaks["power"]) * per_noise, 1)
    gains = snapshots * (level - 1 - np.log(level)) - _FREE_PEAK_COST
    return float(gains.sum(where=gains > 0))


@kernel
def _pursue(
    spectrum: Spectrum, seed_rows: Ints, seed_columns: Ints, least: float
) -> tuple[Ints, Floats]:
    """Find peaks one by one, each at the seed with the most power that is still unexplained.

    Returns their places [peak, row | column], and their mean powers with the noise included.
    """
    snapshots = spectrum.taps.shape[1]
    places, power = np.zeros((_MAX_PEAKS, 2), np.int64), np.zeros(_MAX_PEAKS)
    gains = np.zeros((_MAX_PEAKS, snapshots), np.complex64)
    seen = np.empty((len(seed_rows), snapshots), np.complex64)
    for seed in range(len(seen)):
        for snapshot in range(snapshots):
            seen[seed, snapshot] = projection(
                spectrum, seed_rows[seed], seed_columns[seed], snapshot
            )
    residual = np.empty(snapshots, np.complex64)
    for count in range(_MAX_PEAKS):
        best, loudest = -1, least
        for seed in range(len(seen)):
            for snapshot in range(snapshots):
                residual[snapshot] = seen[seed, snapshot]
            level = _subtract(
                spectrum, places, gains, count, seed_rows[seed], seed_columns[seed], residual
            )
            if level > loudest:
                best, loudest = seed, level
        if best < 0:
            return places[:count], power[:count]
        places[count, 0], places[count, 1] = seed_rows[best], seed_columns[best]
        # Refine the new peak first. Then refine each earlier peak that overlaps it, because that
        # peak was fitted while the new one still disturbed it.
        for k in range(count, -1, -1):
            rows, columns = places[k, 0] - places[count, 0], places[k, 1] - places[count, 1]
            if squared(overlap(spectrum, rows, columns)) > 0.01:
                power[k] = _refine_peak(spectrum, places, gains, count + 1, k, residual)
    return places, power


@inlined
def _subtract(
    spectrum: Spectrum,
    places: Ints,
    gains: Complexes,
    count: int,
    row: int,
    column: int,
    residual: Complexes,
) -> float:
    """Subtract the first `count` peaks from `residual`, and return its mean power.

    `residual` [snapshot] comes in as the capture's projection at this row and column.
    """
    for k in range(count):
        share = overlap(spectrum, row - places[k, 0], column - places[k, 1])
        for snapshot in range(len(residual)):
            residual[snapshot] -= share * gains[k, snapshot]
    total = 0.0
    for snapshot in range(len(residual)):
        total += squared(residual[snapshot])
    return total / len(residual)


@inlined
def _refine_peak(
    spectrum: Spectrum, places: Ints, gains: Complexes, count: int, k: int, residual: Complexes
) -> float:
    """Move peak k to the nearest maximum of the capture with the other peaks subtracted.

    The peak moves one grid step at a time, until none of the four directions improves it. Its
    complex gains are then set to the values there, and its mean power is returned.
    """
    snapshots, level, stuck, turn = len(residual), 0.0, 0, 0
    kept = np.zeros(snapshots, np.complex64)
    gains[k] = 0
    for step in range(80):
        row_step, column_step = ((1, 0), (-1, 0), (0, 1), (0, -1))[turn] if step else (0, 0)
        row = (places[k, 0] + row_step) % len(spectrum.along)
        column = (places[k, 1] + column_step) % len(spectrum.taps)
        for snapshot in range(snapshots):
            residual[snapshot] = projection(spectrum, row, column, snapshot)
        tried = _subtract(spectrum, places, gains, count, row, column, residual)
        if tried > level:
            level, stuck, places[k, 0], places[k, 1] = tried, 0, row, column
            for snapshot in range(snapshots):
                kept[snapshot] = residual[snapshot]
        elif (stuck := stuck + 1) == 4:
            break
        else:
            turn = (turn + 1) % 4
    for snapshot in range(snapshots):
        gains[k, snapshot] = kept[snapshot]
    return level
