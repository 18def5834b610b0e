"""Whitened non-negative least squares, for the small dense problems of the front end."""

import math

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import kernel

_TOLERANCE = 1e-6  # A gradient below this share of the whitened samples' norm counts as zero.
_LEAST_PIVOT = 1e-13  # A unit column this close to the span of the others is ill conditioned.


def whitened_solve(columns: Floats, samples: Floats, deviation: Floats) -> Floats:
    """Return [column]: the amplitudes a ≥ 0 that minimize ‖(aᵀ·columns − samples) / deviation‖.

    `columns` is [column, sample]. A solve that stalls is repeated with a higher iteration cap, and
    failing that a least-squares solution is projected onto a ≥ 0.
    """
    amplitude, converged = _active_set(columns, samples, deviation, 3 * len(columns))
    if converged:
        return amplitude
    from scipy.optimize import nnls

    design, target = (columns / deviation).T, samples / deviation
    try:
        return nnls(design, target, maxiter=30 * len(columns))[0]
    except (RuntimeError, np.linalg.LinAlgError):
        return np.linalg.lstsq(design, target, rcond=1e-3)[0].clip(min=0)


@kernel
def _active_set(
    columns: Floats, samples: Floats, deviation: Floats, max_steps: int
) -> tuple[Floats, bool]:
    """Solve by Lawson and Hanson's method, and return the amplitudes and whether it converged.

    It works on the normal equations, and computes only the rows of the Gram matrix that it needs.
    """
    unit, norm, correlation, size = _whiten(columns, samples, deviation)
    count, most = len(unit), min(unit.shape)
    amplitude, trial = np.zeros(count), np.empty(most)
    gram, factor = np.empty((count, count)), np.empty((most, most))
    active, used = np.empty(most, np.int64), 0
    for _ in range(max_steps):
        entering, gradient = _steepest(correlation, gram, amplitude, active[:used])
        if gradient <= _TOLERANCE * size or used == most:
            for column in range(count):
                amplitude[column] /= norm[column]
            return amplitude, True
        for column in range(count):
            gram[entering, column] = _dot(unit, entering, column)
        active[used] = entering
        factored, used = used, used + 1
        while factored >= 0:
            if not _solve(gram, correlation, active[:used], factored, factor, trial):
                return amplitude, False
            factored, used = _advance(amplitude, trial, active, used)
    return amplitude, False


@kernel
def _whiten(
    columns: Floats, samples: Floats, deviation: Floats
) -> tuple[Floats, Floats, Floats, float]:
    """Divide the problem by the noise's deviation, and scale each column to unit norm.

    Returns the columns, their norms before scaling, their products with the samples, and the norm
    of the samples.
    """
    count, length = columns.shape
    unit, norm, correlation = np.empty((count + 1, length)), np.empty(count), np.empty(count)
    weight = np.empty(length)
    for sample in range(length):
        weight[sample] = 1 / deviation[sample]
        unit[count, sample] = samples[sample] * weight[sample]
    for column in range(count):
        for sample in range(length):
            unit[column, sample] = columns[column, sample] * weight[sample]
        norm[column] = max(math.sqrt(_dot(unit, column, column)), 1e-150)
        for sample in range(length):
            unit[column, sample] *= 1 / norm[column]
        correlation[column] = _dot(unit, column, count)
    return unit[:count], norm, correlation, math.sqrt(_dot(unit, count, count))


@kernel
def _dot(rows: Floats, one: int, other: int) -> float:
    total = 0.0
    for sample in range(rows.shape[1]):
        total += rows[one, sample] * rows[other, sample]
    return total


@kernel
def _steepest(
    correlation: Floats, gram: Floats, amplitude: Floats, active: Ints
) -> tuple[int, float]:
    """Return the inactive column along which the residual falls fastest, and that slope."""
    gradient = correlation.copy()
    for other in active:
        weight = amplitude[other]
        for column in range(len(gradient)):
            gradient[column] -= weight * gram[other, column]
    best, steepest = 0, 0.0
    for column in range(len(gradient)):
        if gradient[column] > steepest and amplitude[column] == 0:
            best, steepest = column, gradient[column]
    return best, steepest


@kernel
def _solve(
    gram: Floats, correlation: Floats, active: Ints, factored: int, factor: Floats, trial: Floats
) -> bool:
    """Solve least squares on the active columns into `trial`. Return False if ill conditioned.

    The first `factored` rows of the Cholesky factor are reused from the previous call.
    """
    used = len(active)
    for row in range(factored, used):
        for column in range(row + 1):
            rest = gram[active[row], active[column]]
            for inner in range(column):
                rest -= factor[row, inner] * factor[column, inner]
            if column == row and not rest > _LEAST_PIVOT:
                return False
            factor[row, column] = (
                math.sqrt(rest) if column == row else rest / factor[column, column]
            )
    for row in range(used):
        rest = correlation[active[row]]
        for inner in range(row):
            rest -= factor[row, inner] * trial[inner]
        trial[row] = rest / factor[row, row]
    for row in range(used - 1, -1, -1):
        trial[row] /= factor[row, row]
        for inner in range(row):
            trial[inner] -= factor[row, inner] * trial[row]
    return True


@kernel
def _advance(amplitude: Floats, trial: Floats, active: Ints, used: int) -> tuple[int, int]:
    """Move towards `trial` until an amplitude reaches zero, and drop that column.

    Returns the slot that it held, or -1 if `trial` was reached, and the active count.
    """
    share, blocking = 1.0, -1
    for slot in range(used):
        now = amplitude[active[slot]]
        if trial[slot] <= 0 and now <= share * (now - trial[slot]):
            share, blocking = now / max(now - trial[slot], 1e-300), slot
    for slot in range(used):
        now = amplitude[active[slot]]
        amplitude[active[slot]] = max(now + share * (trial[slot] - now), 1e-300)
    if blocking < 0:
        return -1, used
    amplitude[active[blocking]] = 0.0
    for slot in range(blocking, used - 1):
        active[slot] = active[slot + 1]
    return blocking, used - 1
