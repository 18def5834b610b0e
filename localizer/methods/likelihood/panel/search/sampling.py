"""The last pass: climb to each candidate's best offset and bias, and sample points around it."""

import numpy as np
from scipy.special import ndtri

from localizer.arrays import Floats
from localizer.compiled import inlined, kernel, uncounted
from localizer.methods.likelihood.panel.paths.records import Record, Records, record
from localizer.methods.likelihood.panel.scoring.association import Scoring, score
from localizer.methods.likelihood.panel.scoring.coherent import Coherent, coherent_score
from localizer.methods.likelihood.panel.scoring.mixture import (
    EDGE_WEIGHT,
    REACH_SPACINGS,
    Cells,
    paths_of,
)
from localizer.methods.likelihood.panel.scoring.pairing import add_derivatives
from localizer.methods.likelihood.panel.search.shortlist import BLUR_SPACINGS2

_BLURS = (1.0, 0.15, 0.0)  # Of BLUR_SPACINGS2, step by step. Blur widens the basin to climb.
_BIAS_REACH_BINS = 1.0  # A candidate's bias stays about this close to the pairing that gave it.
_WIDER = 1.25  # Points are drawn wider than the curvature says, for the likelihood's heavy tails.
_NOT_ITS_OWN = 30.0  # In nats. It leaves a point no weight, yet keeps every sum finite.
_FOCUS = 0.7  # Points follow the candidates' mass to this power, since that mass is rough.

NO_LABEL = (0.0, 0.0, 0.0)

POINT = record(
    xy_m=("f8", 2),
    bias_ns="f8",
    cell="i8",
    candidate="i8",
    peaks="f8",
    coherent="f8",
    log_volume="f8",
)


def _normal_points(count: int) -> Floats:
    """[point, 3]: standard normal, and evenly spread over any run of consecutive points."""
    plastic = 1.2207440846057595  # Solves x⁴ = x + 1, the golden ratio of three dimensions.
    return ndtri((0.5 + np.arange(count)[:, None] * plastic ** -np.arange(1.0, 4)) % 1).clip(-3, 3)


_NORMAL = _normal_points(1021)


@kernel
def climb(
    scoring: Scoring,
    cells: Cells,
    candidates: Records,
    per_clock_ns: float,
    label: tuple[float, float, float],
) -> None:
    """Gauss-Newton steps on each candidate's posterior. Sets its offset, curvature and mass.

    `label` is a normal prior on the position: its x and y in metres, and its precision per m².
    """
    gradient, curvature = np.empty(3), np.empty((3, 3))
    per_reach2 = (REACH_SPACINGS * cells.spacing_m) ** -2
    per_bias_reach2 = (scoring.frame.bins_per_ns / _BIAS_REACH_BINS) ** 2
    for candidate in candidates:
        paths, offset, factor = paths_of(cells, candidate.cell), candidate.offset, candidate.factor
        first_ns = cells.first_arrival_ns[candidate.cell] - scoring.frame.trigger_ns
        for blur in _BLURS:
            blur_m2 = blur * BLUR_SPACINGS2 * cells.spacing_m**2
            value, count = score(
                scoring, paths, offset[0], offset[1], first_ns + offset[2], blur_m2
            )
            gradient[:], curvature[:] = 0, 0
            add_derivatives(scoring, paths, count, gradient, curvature)
            log_posterior = value
            for axis, precision in enumerate((per_reach2, per_reach2, per_clock_ns**2)):
                log_posterior -= 0.5 * precision * offset[axis] ** 2
                gradient[axis] -= precision * offset[axis]
                curvature[axis, axis] += precision
            for axis in range(2):
                away_m = cells.xy_m[candidate.cell, axis] + offset[axis] - label[axis]
                log_posterior -= 0.5 * label[2] * away_m**2
                gradient[axis] -= label[2] * away_m
                curvature[axis, axis] += label[2]
            curvature[2, 2] += per_bias_reach2
            _factorize(curvature, factor)
            white = _solve_lower(factor, gradient[0], gradient[1], gradient[2])
            for axis, step in enumerate(_solve_upper(factor, *white)):
                offset[axis] += step
            offset[2] = min(max(offset[2], candidate.bias_range_ns[0]), candidate.bias_range_ns[1])
        log_volume = -np.log(factor[0] * factor[4] * factor[8])
        candidate.log_mass = log_posterior + log_volume + candidate.log_weight


@kernel
def sample(
    scoring: Scoring, coherent: Coherent, cells: Cells, candidates: Records, points: Records
) -> int:
    """Fill in about `len(points)` scored points, and return how many."""
    share = np.exp(_FOCUS * (candidates["log_mass"] - candidates["log_mass"].max()))
    expected = share * ((len(points) - 1) / share.sum())
    drawn, owed = 0, 0.5
    for slot, candidate in enumerate(candidates):
        owed += expected[slot]
        for _ in range(int(owed)):
            count = _draw(scoring, cells, candidate, _NORMAL[drawn % len(_NORMAL)], points[drawn])
            points[drawn].coherent = coherent_score(
                coherent, paths_of(cells, candidate.cell), scoring.moved, count
            )
            points[drawn].log_volume += candidate.log_weight - np.log(
                expected[slot] if expected[slot] < 1 else int(owed)
            )
            points[drawn].candidate = slot
            drawn += 1
        owed -= int(owed)
    return drawn


@inlined
def _draw(scoring: Scoring, cells: Cells, candidate: Record, normal: Floats, point: Record) -> int:
    cell, factor = candidate.cell, candidate.factor
    step = _solve_upper(factor, _WIDER * normal[0], _WIDER * normal[1], _WIDER * normal[2])
    x_m, y_m = candidate.offset[0] + step[0], candidate.offset[1] + step[1]
    point.cell, point.bias_ns = cell, candidate.offset[2] + step[2]
    point.xy_m[0], point.xy_m[1] = cells.xy_m[cell, 0] + x_m, cells.xy_m[cell, 1] + y_m
    first_at_ns = cells.first_arrival_ns[cell] - scoring.frame.trigger_ns + point.bias_ns
    point.peaks, count = score(scoring, paths_of(cells, cell), x_m, y_m, first_at_ns, 0.0)
    # The point stands for 1 / its density, of which this cell takes its share among its neighbours.
    per_density = (2 * np.pi) ** 1.5 * _WIDER**3 / (factor[0] * factor[4] * factor[8])
    per_reach2 = (REACH_SPACINGS * cells.spacing_m) ** -2
    own = -0.5 * per_reach2 * (x_m**2 + y_m**2)
    weights = np.exp(own)
    for other in cells.neighbours[cell]:
        if other >= 0:
            apart_m2 = (point.xy_m[0] - cells.xy_m[other, 0]) ** 2 + (
                point.xy_m[1] - cells.xy_m[other, 1]
            ) ** 2
            weights += np.exp(np.float32(-0.5 * per_reach2 * apart_m2))
    point.log_volume = own + np.log(per_density / max(weights, EDGE_WEIGHT))
    point.log_volume += 0.5 * (normal[0] ** 2 + normal[1] ** 2 + normal[2] ** 2)
    if not candidate.bias_range_ns[0] <= point.bias_ns <= candidate.bias_range_ns[1]:
        point.log_volume -= _NOT_ITS_OWN
    return count


@uncounted
def _factorize(matrix: Floats, factor: Floats) -> None:
    """Cholesky's factor of a [3, 3] matrix, row by row in `factor` [9]."""
    for row in range(3):
        for column in range(row + 1):
            rest = matrix[row, column]
            for k in range(column):
                rest -= factor[3 * row + k] * factor[3 * column + k]
            factor[3 * row + column] = (
                max(rest, 1e-12) ** 0.5 if row == column else rest / factor[4 * column]
            )


@uncounted
def _solve_lower(factor: Floats, a: float, b: float, c: float) -> tuple[float, float, float]:
    first = a / factor[0]
    second = (b - factor[3] * first) / factor[4]
    return first, second, (c - factor[6] * first - factor[7] * second) / factor[8]


@uncounted
def _solve_upper(factor: Floats, a: float, b: float, c: float) -> tuple[float, float, float]:
    third = c / factor[8]
    second = (b - factor[7] * third) / factor[4]
    return (a - factor[3] * second - factor[6] * third) / factor[0], second, third
