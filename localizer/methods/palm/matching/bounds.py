"""Upper bounds on many cells' scores at once, so that few need their assignment solved.

No assignment can score more than giving every path its best atom, even if paths then share one.
That bound needs no logarithm per pair. It runs in single precision over all paths of all cells, in
one vectorized loop per atom.
"""

import math

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import kernel
from localizer.methods.palm.matching.score import (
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
_BLOCK_ROWS = 64  # Cells per block, few enough for their paths to fit the processor's L1 cache.
_NEXT = np.uint64(1)  # Unsigned indices need no check for counting from the end.


@kernel
def upper_bounds(axis: Axis, rows: Ints, shift: Floats, prior: Floats) -> Floats:
    """Return [row, hypothesis]: a bound on `score_row` plus the prior, for either pair benefit."""
    bound, offsets, most = prior.copy(), axis.offsets, 0
    for row in rows:
        most = max(most, offsets[row + 1] - offsets[row])
    work = np.empty((4, _BLOCK_ROWS * shift.shape[1] * most), np.float32)
    for start in range(0, len(rows), _BLOCK_ROWS):
        stop = min(start + _BLOCK_ROWS, len(rows))
        lined_up = _line_up(axis, rows[start:stop], shift[start:stop], prior[start:stop], work)
        best = work[3, :lined_up]
        _bound_paths(axis, work[0], work[1], work[2], best)
        path = np.uint64(0)
        for index in range(start, stop):
            for one in range(shift.shape[1]):
                if prior[index, one] > -np.inf:
                    product = 1.0
                    for _ in range(offsets[rows[index] + 1] - offsets[rows[index]]):
                        product *= best[path]
                        path += _NEXT
                    bound[index, one] += math.log(product) + _ROUNDING
    return bound


@kernel
def _line_up(axis: Axis, rows: Ints, shift: Floats, prior: Floats, work: Floats) -> int:
    """Copy the paths of every viable hypothesis into `work`, and return how many there are.

    `work` is [position | level | odds, path], so that the next loop reads contiguous memory.
    """
    offsets, paths, terms, count = axis.offsets, axis.paths, axis.terms, np.uint64(0)
    for index, row in enumerate(rows):
        for one in range(shift.shape[1]):
            if prior[index, one] > -np.inf:
                back = shift[index, one]
                for path in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
                    position, odds = in_view(paths[path, POSITION] - back, paths[path, ODDS], terms)
                    work[0, count], work[1, count] = position - terms.low, paths[path, LEVEL_DB]
                    work[2, count] = odds
                    count += _NEXT
    return int(count)


@kernel
def _bound_paths(
    axis: Axis, position: Floats, level_db: Floats, odds: Floats, best: Floats
) -> None:
    """Fill `best` [path] with a bound on (1 − d) · max(1, p·A + 1 − p) over the atoms."""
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
            # Plain `max` would compile to a conditional store, which keeps the loop scalar.
            best[path] = np.maximum(best[path], one + reality * (ratio - one))
    for path in range(len(best)):
        best[path] /= one + odds[path]
