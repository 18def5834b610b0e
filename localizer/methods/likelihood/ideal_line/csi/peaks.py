"""Paths read from CSI without a map: take the strongest, subtract it, and look again."""

import numpy as np

from localizer.arrays import Complexes, Floats, Ints
from localizer.compiled import inlined, kernel
from localizer.methods.likelihood.ideal_line.csi.spectrum import (
    MATCHED_COLUMN_STEP,
    MATCHED_ROW_STEP,
    Spectrum,
    overlap,
    projection,
    squared,
)
from localizer.methods.likelihood.ideal_line.records import Records
from localizer.preparation.noise_level import noise_exceeds
from localizer.radio.sounder import Sounder

PEAK = np.dtype(
    [(name, "f4") for name in ("delay_ns", "u", "power", "delay_variance_ns2", "u_variance")]
)
_MAX_PEAKS = 12
_MAX_SEEDS = 300
_NOISE_PEAK_RATE = 7e-4  # Per resolution cell.
_FREE_PEAK_COST = 6.0  # What a free fit pays for each peak.


def least_power(snapshots: int) -> float:
    """Over noise, of a peak worth keeping."""
    return noise_exceeds(snapshots, _NOISE_PEAK_RATE) - 1


def find_peaks(spectrum: Spectrum, matched: Floats, sounder: Sounder) -> Records:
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
    # The Cramér-Rao bound in resolution cells, and half again for the paths nearby.
    variance = 1.5 * 1.5 / np.pi**2 * (1 + 1 / power) / (snapshots * power)
    peaks["delay_variance_ns2"] = variance * (1e9 / sounder.bandwidth_hz) ** 2
    peaks["u_variance"] = variance * (2 / sounder.antennas) ** 2
    return peaks


def free_fit(peaks: Records, snapshots: int, per_noise: float) -> float:
    """The score of a model that may put paths anywhere."""
    level = np.maximum((1 + peaks["power"]) * per_noise, 1)
    gains = snapshots * (level - 1 - np.log(level)) - _FREE_PEAK_COST
    return float(gains.sum(where=gains > 0))


@kernel
def _pursue(
    spectrum: Spectrum, seed_rows: Ints, seed_columns: Ints, least: float
) -> tuple[Ints, Floats]:
    """[peak, row | column], and each peak's mean power, noise included."""
    snapshots = spectrum.taps.shape[1]
    places, power = np.zeros((_MAX_PEAKS, 2), np.int64), np.zeros(_MAX_PEAKS)
    gains = np.zeros((_MAX_PEAKS, snapshots), np.complex64)
    seen = np.empty((len(seed_rows), snapshots), np.complex64)
    for seed in range(len(seen)):
        for snapshot in range(snapshots):
            seen[seed, snapshot] = projection(
                spectrum, seed_rows[seed], seed_columns[seed], snapshot
            )
    left = np.empty(snapshots, np.complex64)
    for count in range(_MAX_PEAKS):
        best, loudest = -1, least
        for seed in range(len(seen)):
            for snapshot in range(snapshots):
                left[snapshot] = seen[seed, snapshot]
            level = _subtract(
                spectrum, places, gains, count, seed_rows[seed], seed_columns[seed], left
            )
            if level > loudest:
                best, loudest = seed, level
        if best < 0:
            return places[:count], power[:count]
        places[count, 0], places[count, 1] = seed_rows[best], seed_columns[best]
        for k in range(count, -1, -1):  # The newcomer settles, and then those that it touches.
            rows, columns = places[k, 0] - places[count, 0], places[k, 1] - places[count, 1]
            if squared(overlap(spectrum, rows, columns)) > 0.01:
                power[k] = _settle(spectrum, places, gains, count + 1, k, left)
    return places, power


@inlined
def _subtract(
    spectrum: Spectrum,
    places: Ints,
    gains: Complexes,
    count: int,
    row: int,
    column: int,
    left: Complexes,
) -> float:
    """Take the first `count` peaks out of `left`, a projection at this place; its mean power."""
    for k in range(count):
        share = overlap(spectrum, row - places[k, 0], column - places[k, 1])
        for snapshot in range(len(left)):
            left[snapshot] -= share * gains[k, snapshot]
    total = 0.0
    for snapshot in range(len(left)):
        total += squared(left[snapshot])
    return total / len(left)


@inlined
def _settle(
    spectrum: Spectrum, places: Ints, gains: Complexes, count: int, k: int, left: Complexes
) -> float:
    """Walk peak k uphill on what the others leave, and refit its gains."""
    snapshots, level, stuck, turn = len(left), 0.0, 0, 0
    kept = np.zeros(snapshots, np.complex64)
    gains[k] = 0
    for step in range(80):
        row_step, column_step = ((1, 0), (-1, 0), (0, 1), (0, -1))[turn] if step else (0, 0)
        row = (places[k, 0] + row_step) % len(spectrum.along)
        column = (places[k, 1] + column_step) % len(spectrum.taps)
        for snapshot in range(snapshots):
            left[snapshot] = projection(spectrum, row, column, snapshot)
        tried = _subtract(spectrum, places, gains, count, row, column, left)
        if tried > level:
            level, stuck, places[k, 0], places[k, 1] = tried, 0, row, column
            for snapshot in range(snapshots):
                kept[snapshot] = left[snapshot]
        elif (stuck := stuck + 1) == 4:
            break
        else:
            turn = (turn + 1) % 4
    for snapshot in range(snapshots):
        gains[k, snapshot] = kept[snapshot]
    return level
