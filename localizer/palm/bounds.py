"""Upper bounds on many cells' scores at once, so that few need their assignment solved.

No assignment beats giving every path its best atom. That needs no logarithm per pair, and runs in
single precision over all paths of all cells in one vectorized loop per atom.
"""

import math

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import kernel
from localizer.palm.score import (
    LEVEL_CAP,
    LEVEL_DB,
    LEVEL_SHARPNESS,
    ODDS,
    PEAK_RATIO,
    POSITION,
    REALITY,
    SHARPNESS,
    Axis,
    in_view,
)

_ROUNDING = 0.01  # nats; far more than single precision can lose over a cell's paths
_BLOCK_ROWS = 64  # Their paths stay in the first-level cache.


@kernel
def upper_bounds(axis: Axis, rows: Ints, shift: Floats, prior: Floats) -> Floats:
    """[row, hypothesis]: at least `score_row` plus the prior, for either form of the benefit."""
    bound, offsets, paths, terms = prior.copy(), axis.offsets, axis.paths, axis.terms
    most = 0
    for row in rows:
        most = max(most, offsets[row + 1] - offsets[row])
    work = np.empty((4, _BLOCK_ROWS * shift.shape[1] * most), np.float32)
    position, level_db, odds, best = work[0], work[1], work[2], work[3]
    for block in range(0, len(rows), _BLOCK_ROWS):
        stop, count = min(block + _BLOCK_ROWS, len(rows)), 0
        for index in range(block, stop):
            for one in range(shift.shape[1]):
                if prior[index, one] > -np.inf:
                    for path in range(offsets[rows[index]], offsets[rows[index] + 1]):
                        moved = paths[path, POSITION] - shift[index, one]
                        moved, odds[count] = in_view(moved, paths[path, ODDS], terms)
                        position[count], level_db[count] = moved - terms.low, paths[path, LEVEL_DB]
                        count += 1
        _best_brackets(axis, position, level_db, odds, best[:count])
        count = 0
        for index in range(block, stop):
            for one in range(shift.shape[1]):
                if prior[index, one] > -np.inf:
                    product = 1.0
                    for _ in range(offsets[rows[index] + 1] - offsets[rows[index]]):
                        product *= best[count]
                        count += 1
                    bound[index, one] += math.log(product) + _ROUNDING
    return bound


@kernel
def _best_brackets(
    axis: Axis, position: Floats, level_db: Floats, odds: Floats, best: Floats
) -> None:
    """Fill `best` [path] with at least (1 − d) · max(1, p·A + 1 − p) over the atoms."""
    single, one, atoms = np.float32, np.float32(1), axis.atoms
    around = single(axis.terms.period if axis.terms.circular else np.inf)
    for path in range(len(best)):
        best[path] = one
    for atom in range(len(atoms)):
        at, at_db = single(atoms[atom, POSITION] - axis.terms.low), single(atoms[atom, LEVEL_DB])
        reality, peak = single(atoms[atom, REALITY]), single(atoms[atom, PEAK_RATIO])
        sharpness, per_db = single(atoms[atom, SHARPNESS]), single(atoms[atom, LEVEL_SHARPNESS])
        for path in range(len(best)):
            apart, off_db = abs(at - position[path]), at_db - level_db[path]
            apart = min(apart, abs(around - apart))
            falloff = one + apart * apart * sharpness
            # exp(cost) is at least the square of its half's series, cut off after the cube.
            half = min(off_db * off_db * per_db, single(LEVEL_CAP)) * single(0.5)
            falloff *= one + half * (one + half * (single(0.5) + half * single(1 / 6)))
            ratio = odds[path] * peak / (falloff * falloff)
            best[path] = max(best[path], one + reality * (ratio - one))
    for path in range(len(best)):
        best[path] /= one + odds[path]
