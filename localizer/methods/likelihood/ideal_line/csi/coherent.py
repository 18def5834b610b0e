"""The likelihood of CSI. Each snapshot is complex Gaussian with covariance I + Ψ A Ψᴴ, so with
K = A⁻¹ + ΨᴴΨ and z = Ψᴴx, over noise alone

    ℓ = Σₛ zᴴK⁻¹z − S · log det(A K).

K is paths × paths and the same at every clock shift. A last term credits that a lone ray keeps
its amplitude from snapshot to snapshot, which a Gaussian one would not, and fits the gain.
"""

import numpy as np

from localizer.arrays import Complexes, Floats, Ints
from localizer.compiled import inlined, kernel
from localizer.methods.likelihood.fastmath import f32, fast_log
from localizer.methods.likelihood.ideal_line.csi.peaks import find_peaks, free_fit
from localizer.methods.likelihood.ideal_line.csi.spectrum import (
    MATCHED_COLUMN_STEP,
    Spectrum,
    matched_map,
    overlap,
    projection,
    spectrum_of,
    squared,
)
from localizer.methods.likelihood.ideal_line.records import Record, Records
from localizer.methods.likelihood.ideal_line.sampling import moved
from localizer.methods.likelihood.ideal_line.scan import u_row
from localizer.methods.likelihood.ideal_line.table import MAX_PATHS, Table
from localizer.radio.observations import Csi
from localizer.radio.sounder import Sounder

_SHIFT_COLUMNS = 2
_MAX_SHIFTS = 3  # To either side of the scan's best.
_GAIN_TRUST = 5.0  # The SNR counts as much as this many samples of the gain.
_POWER_ERROR = 0.1  # Relative, of a lone ray's power in the map.
_MAX_SURPRISE = 3.0  # Beyond this many nats, a wrong amplitude costs only its logarithm.


class CsiScorer:
    """One capture, laid out for scoring."""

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
            count += gains[count] * snapshots >= 0.3
        log_determinant = _factorize(spectrum, rows, columns, gains, count, factor)
        best, top = _climb(spectrum, rows, columns, count, factor, solved, energy)
        _amplitudes(factor, solved[best], gains, count, per_noise, scratch, by_path)
        point.score = top * per_noise - snapshots * log_determinant
        point.score += _steady_credit(by_path, steadiness, count, f32(snapshots))


@inlined
def _factorize(
    spectrum: Spectrum, rows: Ints, columns: Ints, gains: Floats, count: int, factor: Complexes
) -> float:
    """K = L Lᴴ into `factor`, with the diagonal inverted. Returns log det(A K)."""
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
    """The best shift's slot, and its Σₛ zᴴK⁻¹z placed between shifts. L⁻¹z goes to `solved`."""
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


@inlined
def _amplitudes(
    factor: Complexes,
    solved: Complexes,
    gains: Floats,
    count: int,
    per_noise: float,
    column: Complexes,
    by_path: Floats,
) -> None:
    """Each path with the others taken as Gaussian noise, into `by_path`.

    Row 0 is the path's share of the power expected there, and row 1 the power seen over that.
    """
    for k in range(count):
        column[k] = factor[k, k]  # of L⁻¹
        variance = squared(column[k])
        for i in range(k + 1, count):
            value = np.complex64(0)
            for j in range(k, i):
                value -= factor[i, j] * column[j]
            column[i] = value * factor[i, i].real
            variance += squared(column[i])
        total = f32(0)
        for snapshot in range(len(solved)):
            value = np.complex64(0)
            for i in range(k, count):
                value += column[i].conjugate() * solved[snapshot, i]
            total += squared(value)
        by_path[0, k] = max(f32(1) - variance / gains[k], f32(1e-3))
        by_path[1, k] = total * per_noise / (len(solved) * gains[k] * by_path[0, k]) + f32(1e-6)


@inlined
def _steady_credit(by_path: Floats, steadiness: Floats, count: int, snapshots: float) -> float:
    """Swap each path's Gamma(S) law of power for the sharper one that its steadiness gives."""
    trust, cap = f32(_GAIN_TRUST), f32(_MAX_SURPRISE)
    credit, pull, information = f32(0), f32(0), trust
    for k in range(count):
        share, seen = by_path[0, k], by_path[1, k]
        fading = (f32(1) - steadiness[k] * share**2) / snapshots
        variance = fading + (f32(_POWER_ERROR) * share) ** 2
        by_path[2, k] = sharpness = f32(1) / variance
        credit += snapshots * _deviance(seen) + f32(0.5) * fast_log(sharpness / snapshots)
        surprise = abs(sharpness - snapshots) * _deviance(seen)
        weight = sharpness / (f32(1) + surprise / (f32(4) * cap))
        pull, information = pull + weight * share * (seen - f32(1)), information + weight * share**2
    louder = min(max(pull / information, f32(-0.7)), f32(3))
    credit -= trust * _deviance(f32(1) / (f32(1) + louder))
    credit -= f32(0.5) * fast_log(information / trust)
    for k in range(count):
        deviance = _deviance(by_path[1, k] / (f32(1) + by_path[0, k] * louder))
        sharper = max(by_path[2, k] - snapshots, f32(0))
        credit -= min(by_path[2, k], snapshots) * deviance
        credit -= cap * fast_log(f32(1) + sharper * deviance / cap)
    return credit


@inlined
def _deviance(ratio: float) -> float:
    return ratio - f32(1) - fast_log(ratio)
