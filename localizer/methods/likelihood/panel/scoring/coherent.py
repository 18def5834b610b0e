"""The likelihood of the samples themselves, if the paths are exactly where the map says.

Each stream x is complex Gaussian with the covariance I + Ψ A Ψᴴ, where the columns of Ψ are the
paths' responses and the diagonal A holds their powers. With K = A⁻¹ + ΨᴴΨ and z = Ψᴴx, its
log-likelihood over noise alone is

    zᴴK⁻¹z − log det(A K).

Unlike the peaks, this sees faint paths and paths that are too close to resolve. It is also far
less forgiving of a wrong map, so training and calibration decide how much it counts. On the
ideal line, which hears the rays as they were traced, `steadiness` adds what their powers say.
"""

from typing import NamedTuple

import numpy as np

from localizer.arrays import Complexes, Floats, Ints
from localizer.compiled import uncounted
from localizer.methods.likelihood.fastmath import f32, fast_log
from localizer.methods.likelihood.panel.capture.spectrum import Spectrum
from localizer.methods.likelihood.panel.paths.merging import MAX_PATHS
from localizer.methods.likelihood.panel.paths.records import Records
from localizer.methods.likelihood.steadiness import measure_paths, steady_credit

_NEGLIGIBLE_ENERGY = 0.3  # A path that brings less, over all streams, changes no score.


class Coherent(NamedTuple):
    """A capture's spectrum, and scratch space for scoring it."""

    spectrum: Spectrum
    per_floor: float  # Turns a power over noise into one over the floor that the spectrum uses.
    free_fit: float  # Scores count from this.
    is_steady: bool  # Whether a lone ray has the power that the map gives it, in every snapshot.
    column: Ints  # [path]
    power: Floats  # [path]
    along: Floats  # [path, slot × (real, imaginary)]: the ports' phases
    across: Floats  # The same, times j.
    weighted: Floats  # `along` times the slots' weights
    factor: Complexes  # [path, path]: the Cholesky factor of K, with its diagonal inverted
    solved: Complexes  # [stream, path]: L⁻¹z
    inverse_column: Complexes  # [path]
    steadiness: Floats  # [path]
    by_path: Floats  # [3, path]


def coherent_of(spectrum: Spectrum, per_floor: float, free_fit: float, is_steady: bool) -> Coherent:
    along, across, weighted = np.empty((3, MAX_PATHS, spectrum.taps.shape[2]), np.float32)
    return Coherent(
        spectrum=spectrum,
        per_floor=per_floor,
        free_fit=free_fit,
        is_steady=is_steady,
        column=np.empty(MAX_PATHS, np.int64),
        power=np.empty(MAX_PATHS, np.float32),
        along=along,
        across=across,
        weighted=weighted,
        factor=np.empty((MAX_PATHS, MAX_PATHS), np.complex64),
        solved=np.empty((len(spectrum.taps), MAX_PATHS), np.complex64),
        inverse_column=np.empty(MAX_PATHS, np.complex64),
        steadiness=np.empty(MAX_PATHS, np.float32),
        by_path=np.empty((3, MAX_PATHS), np.float32),
    )


@uncounted
def coherent_score(coherent: Coherent, paths: Records, moved: Records, count: int) -> float:
    """The log-likelihood for the first `count` paths that `association.score` has just moved."""
    spectrum = coherent.spectrum
    streams, columns, _ = spectrum.taps.shape
    if not streams:
        return 0.0
    while count and moved[count - 1].signal * coherent.per_floor * streams < _NEGLIGIBLE_ENERGY:
        count -= 1
    per_bin = f32(spectrum.columns_per_bin)
    for k in range(count):
        coherent.column[k] = int(np.rint(moved[k].place[0] * per_bin)) % columns
        coherent.steadiness[k] = f32(1) - paths[k].own_fading
        coherent.power[k] = moved[k].signal * coherent.per_floor
    total = -coherent.free_fit
    for layout in range(len(spectrum.slot_weight)):
        _steer(coherent, layout, moved, count)
        log_determinant = _factorize(coherent, layout, count)
        start, stop = spectrum.first_stream[layout], spectrum.first_stream[layout + 1]
        for stream in range(start, stop):
            total += _explained_energy(coherent, stream, count) - log_determinant
        if coherent.is_steady:
            solved, scratch = coherent.solved[start:stop], coherent.inverse_column
            measure_paths(
                coherent.factor, solved, coherent.power, count, f32(1), scratch, coherent.by_path
            )
            total += steady_credit(coherent.by_path, coherent.steadiness, count, f32(stop - start))
    return total


@uncounted
def _steer(coherent: Coherent, layout: int, moved: Records, count: int) -> None:
    cycles, weight = coherent.spectrum.slot_cycles[layout], coherent.spectrum.slot_weight[layout]
    by_0, by_1, by_2 = cycles[0], cycles[1], cycles[2]
    for k in range(count):
        at_0, at_1, at_2 = moved[k].place[1], moved[k].place[2], moved[k].place[3]
        along, across, weighted = coherent.along[k], coherent.across[k], coherent.weighted[k]
        for slot in range(len(weight)):
            cosine, sine = _phasor(by_0[slot] * at_0 + by_1[slot] * at_1 + by_2[slot] * at_2)
            along[2 * slot], along[2 * slot + 1] = cosine, sine
        for slot in range(len(weight)):
            cosine, sine = along[2 * slot], along[2 * slot + 1]
            across[2 * slot], across[2 * slot + 1] = -sine, cosine
            weighted[2 * slot], weighted[2 * slot + 1] = weight[slot] * cosine, weight[slot] * sine


@uncounted
def _phasor(cycles: float) -> tuple[float, float]:
    """cos and sin of 2π × cycles, from Taylor series of half the angle, which vectorize."""
    half = (cycles - np.rint(cycles)) * f32(np.pi)
    square, one = half * half, f32(1)
    sine = one - square * f32(1 / 72) * (one - square * f32(1 / 110))
    sine = one - square * f32(1 / 20) * (one - square * f32(1 / 42) * sine)
    sine = half * (one - square * f32(1 / 6) * sine)
    cosine = one - square * f32(1 / 56) * (one - square * f32(1 / 90))
    cosine = one - square * f32(1 / 12) * (one - square * f32(1 / 30) * cosine)
    cosine = one - square * f32(0.5) * cosine
    return cosine * cosine - sine * sine, f32(2) * sine * cosine


@uncounted
def _project(coherent: Coherent, k: int, values: Floats) -> np.complex64:
    """The sum over the slots of `values` times the conjugate of path k's phase."""
    along, across = coherent.along[k], coherent.across[k]
    real, imaginary = f32(0), f32(0)
    for part in range(len(values)):
        real += along[part] * values[part]
        imaginary += across[part] * values[part]
    return np.complex64(complex(real, imaginary))


@uncounted
def _factorize(coherent: Coherent, layout: int, count: int) -> float:
    """Cholesky's K = L Lᴴ. Returns log det(A K)."""
    factor, overlap = coherent.factor, coherent.spectrum.delay_overlap[layout]
    log_determinant = f32(0)
    for k in range(count):
        least = f32(1) / coherent.power[k]
        pivot = f32(1) + least
        for j in range(k):
            value = overlap[coherent.column[k] - coherent.column[j]]
            value *= _project(coherent, k, coherent.weighted[j])
            for i in range(j):
                value -= factor[k, i] * factor[j, i].conjugate()
            value *= factor[j, j].real
            factor[k, j] = value
            pivot -= value.real * value.real + value.imag * value.imag
        pivot = max(pivot, least)
        factor[k, k] = f32(1) / np.sqrt(pivot)
        log_determinant += fast_log(pivot * coherent.power[k])
    return log_determinant


@uncounted
def _explained_energy(coherent: Coherent, stream: int, count: int) -> float:
    """zᴴK⁻¹z, by forward substitution."""
    factor, solved, energy = coherent.factor, coherent.solved[stream], f32(0)
    for k in range(count):
        value = _project(coherent, k, coherent.spectrum.taps[stream, coherent.column[k]])
        for j in range(k):
            value -= factor[k, j] * solved[j]
        value *= factor[k, k].real
        solved[k] = value
        energy += value.real * value.real + value.imag * value.imag
    return energy
