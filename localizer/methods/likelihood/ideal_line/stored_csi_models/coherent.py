"""The Gaussian likelihood of CSI, which uses the phases across antennas and subcarriers.

The columns of Ψ are the paths' unit steering vectors over antennas and subcarriers, and the
diagonal matrix A holds their powers over noise. Each of the S snapshots x is complex Gaussian with
the covariance I + Ψ A Ψᴴ. With K = A⁻¹ + ΨᴴΨ and z = Ψᴴx, Woodbury's identity gives the
log-likelihood ratio against noise alone:

    ℓ = Σₛ zᴴK⁻¹z − S · log det(A K).

K has one row per path and is the same at every clock shift, so it is factorized once per point.
`steadiness` adds a correction for paths that do not fade.
"""

import numpy as np

from localizer.arrays import Complexes, Floats, Ints
from localizer.compiled import inlined, kernel
from localizer.methods.likelihood.fastmath import f32, fast_log, squared
from localizer.methods.likelihood.ideal_line.records import Record, Records
from localizer.methods.likelihood.ideal_line.sampling import moved
from localizer.methods.likelihood.ideal_line.scan import u_row
from localizer.methods.likelihood.ideal_line.stored_csi_models.peaks import find_peaks, free_fit
from localizer.methods.likelihood.ideal_line.stored_csi_models.spectrum import (
    MATCHED_COLUMN_STEP,
    Spectrum,
    matched_map,
    overlap,
    projection,
    spectrum_of,
)
from localizer.methods.likelihood.ideal_line.table import MAX_PATHS, Table
from localizer.methods.likelihood.steadiness import (
    measure_paths,
    steady_credit,
)
from localizer.radio.observations import Csi
from localizer.radio.sounder import Sounder

_SHIFT_COLUMNS = 2  # The step between two clock shifts, in columns of the spectrum.
_MAX_SHIFTS = 3  # The most steps that are tried to either side of the scan's best shift.
_LEAST_PATH_SNR = 0.3  # Summed over the snapshots. A fainter path is left out of the score.


class CsiScorer:
    """Holds what is computed once per capture, and scores any number of points against it."""

    def __init__(self, captures: Csi, sounder: Sounder, row: int, per_noise: float) -> None:
        self._per_noise = per_noise
        self._spectrum = spectrum_of(captures.csi[row])
        columns, self.snapshots, _ = self._spectrum.taps.shape
        self.matched = matched_map(self._spectrum)
        self.response = np.ones(len(self.matched), np.float32)
        self.step_ns = MATCHED_COLUMN_STEP * sounder.period_s * 1e9 / columns
        self.peaks = find_peaks(self._spectrum, self.matched, sounder)
        self.free_fit = free_fit(self.peaks, self.snapshots, per_noise)

    def score(self, table: Table, points: Records, frame: Record) -> None:
        _score(table.cells, table.paths, points, frame, self._spectrum, self._per_noise)


@kernel
def _score(
    cells: Records, paths: Records, points: Records, frame: Record, spectrum: Spectrum, scale: float
) -> None:
    period, snapshots, _ = spectrum.taps.shape
    rows, columns = np.empty(MAX_PATHS, np.int64), np.empty(MAX_PATHS, np.int64)
    gains, steadiness = np.empty(MAX_PATHS, np.float32), np.empty(MAX_PATHS, np.float32)
    factor = np.empty((MAX_PATHS, MAX_PATHS), np.complex64)
    solved = np.empty((2 * _MAX_SHIFTS + 1, snapshots, MAX_PATHS), np.complex64)
    energy = np.empty(2 * _MAX_SHIFTS + 1, np.float32)
    scratch, by_path = np.empty(MAX_PATHS, np.complex64), np.empty((3, MAX_PATHS), np.float32)
    per_ns, per_noise = f32(period / frame.period_ns), f32(scale)
    for point in points:
        count = 0
        for k in range(cells[point.cell].start, cells[point.cell].stop):
            delay_ns, u, power = moved(paths[k], point)
            gains[count], steadiness[count] = frame.snr * power * per_noise, paths[k].steadiness
            rows[count] = u_row(u, len(spectrum.along))
            columns[count] = int(np.floor(delay_ns * per_ns + f32(0.5))) % period
            count += gains[count] * snapshots >= _LEAST_PATH_SNR
        log_determinant = _factorize(spectrum, rows, columns, gains, count, factor)
        best, top = _climb(spectrum, rows, columns, count, factor, solved, energy)
        measure_paths(factor, solved[best], gains, count, per_noise, scratch, by_path)
        point.score = top * per_noise - snapshots * log_determinant
        point.score += steady_credit(by_path, steadiness, count, f32(snapshots))


@inlined
def _factorize(
    spectrum: Spectrum, rows: Ints, columns: Ints, gains: Floats, count: int, factor: Complexes
) -> float:
    """Write the Cholesky factor L of K into `factor`, and return log det(A K).

    The diagonal of L is stored inverted, which turns later divisions into multiplications.
    """
    log_determinant = f32(0)
    for k in range(count):
        least = f32(1) / gains[k]
        pivot = f32(1) + least
        for j in range(k):
            value = overlap(spectrum, rows[k] - rows[j], columns[k] - columns[j])
            for i in range(j):
                value -= factor[k, i] * factor[j, i].conjugate()
            factor[k, j] = value * factor[j, j].real
            pivot -= squared(factor[k, j])
        pivot = max(pivot, least)
        factor[k, k] = f32(1) / np.sqrt(pivot)
        log_determinant += fast_log(pivot * gains[k])
    return log_determinant


@inlined
def _climb(
    spectrum: Spectrum,
    rows: Ints,
    columns: Ints,
    count: int,
    factor: Complexes,
    solved: Complexes,
    energy: Floats,
) -> tuple[int, float]:
    """Step through the clock shifts until Σₛ zᴴK⁻¹z stops rising.

    Returns the index of the best shift, and the height of a parabola through it and its two
    neighbours. `solved` [shift, snapshot, path] receives L⁻¹z, and `energy` [shift] each sum.
    """
    period = len(spectrum.taps)
    low, high, best, slot = _MAX_SHIFTS, _MAX_SHIFTS, _MAX_SHIFTS, _MAX_SHIFTS
    while 0 <= slot < len(energy):
        total = f32(0)
        for k in range(count):
            column = columns[k] + (slot - _MAX_SHIFTS) * _SHIFT_COLUMNS
            column += period if column < 0 else -period if column >= period else 0
            for snapshot in range(solved.shape[1]):
                value = projection(spectrum, rows[k], column, snapshot)
                for j in range(k):
                    value -= factor[k, j] * solved[slot, snapshot, j]
                solved[slot, snapshot, k] = value * factor[k, k].real
                total += squared(solved[slot, snapshot, k])
        energy[slot], low, high = total, min(low, slot), max(high, slot)
        best = slot if total > energy[best] else best
        if low < best < high:
            left, right = energy[best] - energy[best - 1], energy[best] - energy[best + 1]
            return best, energy[best] + (left - right) ** 2 / (f32(8) * (left + right) + f32(1e-9))
        slot = high + 1 if best == high else low - 1
    return best, energy[best]
