"""Places a fix between map cells: a local centroid, and then one Gauss-Newton step."""

import math

import numpy as np

from localizer.arrays import Floats
from localizer.compiled import kernel
from localizer.methods.palm.matching.matcher import Query
from localizer.methods.palm.matching.paths import MapPaths
from localizer.methods.palm.matching.score import DEGREES_OF_FREEDOM, matched_pairs
from localizer.methods.palm.merging import wrapped


@kernel
def local_centroid(xy_m: Floats, log_posterior: Floats, ball_m: float) -> Floats:
    """Return [xy]: the posterior's mean over the cells within `ball_m` of the best one."""
    best = log_posterior.argmax()
    centroid_m, total = np.zeros(2), 0.0
    for cell in range(len(xy_m)):
        dx_m, dy_m = xy_m[cell, 0] - xy_m[best, 0], xy_m[cell, 1] - xy_m[best, 1]
        if dx_m**2 + dy_m**2 <= ball_m**2:
            weight = math.exp(log_posterior[cell] - log_posterior[best])
            centroid_m[0] += weight * dx_m
            centroid_m[1] += weight * dy_m
            total += weight
    for axis in range(2):
        centroid_m[axis] = xy_m[best, axis] + centroid_m[axis] / total
    return centroid_m


def gauss_newton_step(
    paths: MapPaths, query: Query, row: int, shift: float, start_m: Floats
) -> Floats:
    """Return [xy]: the move from `start_m` that best explains the atoms matched to this cell.

    The unknowns are the move and the clock bias. Each path's absolute delay and angle change
    linearly along their gradients. That holds for about one survey spacing, so the move has a prior
    of that width.
    """
    clock, away_m = query.clock, start_m - paths.xy_m[row]
    normal = np.diag([paths.radio_map.spacing_m**-2.0] * 2 + [1e-6])
    slope = np.zeros(3)
    if math.isfinite(clock.trigger):
        normal[2, 2] = clock.sigma**-2
        slope[2] = -wrapped(clock.trigger - paths.first_arrival[row] - shift, clock.period)
        slope[2] *= normal[2, 2]
    delay_gradient, angle_gradient = paths.gradients
    for axis, gradient, own_shift, by_clock in (
        (query.delay, delay_gradient, shift, 1.0),
        (query.angle, angle_gradient, 0.0, 0.0),
    ):
        _, path, residual, scale = matched_pairs(axis, row, own_shift)
        _add_pairs(normal, slope, gradient[path], by_clock, away_m, residual, scale)
    return np.linalg.solve(normal, slope)[:2]


@kernel
def _add_pairs(
    normal: Floats,
    slope: Floats,
    gradient: Floats,
    by_clock: float,
    away_m: Floats,
    residual: Floats,
    scale: Floats,
) -> None:
    """Add to the normal equations, with Student-t weights so that a stray pair counts less."""
    for pair in range(len(residual)):
        jacobian = (gradient[pair, 0], gradient[pair, 1], by_clock)
        left = residual[pair] - gradient[pair, 0] * away_m[0] - gradient[pair, 1] * away_m[1]
        variance = DEGREES_OF_FREEDOM * scale[pair] ** 2 + residual[pair] ** 2
        weight = (DEGREES_OF_FREEDOM + 1) / variance
        for one in range(3):
            slope[one] += weight * jacobian[one] * left
            for other in range(3):
                normal[one, other] += weight * jacobian[one] * jacobian[other]
