"""Turns the scored points into one position, with the spread and misfit that calibration uses."""

import numpy as np

from localizer.arrays import Floats
from localizer.compiled import inlined, kernel
from localizer.methods.likelihood.fastmath import f32
from localizer.methods.likelihood.ideal_line.records import Record, Records
from localizer.methods.likelihood.ideal_line.sampling import weigh

# Added to every spread, in spacings of the map. Without it, a few overconfident fixes would raise
# the calibrated multiplier, and so widen every circle.
_SPREAD_SPACINGS = 0.25
# Added to the misfit's denominator, in nats. For a faint observation both of its terms are mostly
# noise, and their plain ratio would be erratic.
_MISFIT_SLACK = 30.0
_LEAST_MISFIT = 0.02  # The misfit is never lower, so an exact map does not flag tiny mismatches.


@kernel
def summarize(
    cells: Records, candidates: Records, points: Records, frame: Record, summary: Record
) -> None:
    """Write one observation's result into `summary`, which is a SUMMARY record."""
    _, log_mass = weigh(candidates, points, 1.0, 0.0)
    summary.log_evidence = log_mass - frame.log_prior_total
    probability, _ = weigh(candidates, points, frame.temperature, frame.peaks_weight)
    x_m, y_m, mean_distance_m = centre(positions_m(cells, points), probability, frame.spacing_m)
    summary.xy_m[0], summary.xy_m[1] = x_m, y_m
    summary.spread_m = mean_distance_m + _SPREAD_SPACINGS * frame.spacing_m
    likeliest: Record = candidates[candidates["log_mass"].argmax()]
    best: Record = points[probability.argmax()]
    summary.cell = cells["index"][likeliest.cell]
    unexplained = frame.free_fit - best.score - min(best.log_prior, 0.0)
    summary.score = best.score
    summary.misfit = max(unexplained / (frame.free_fit + _MISFIT_SLACK), _LEAST_MISFIT)


@inlined
def positions_m(cells: Records, points: Records) -> Floats:
    """Return [point, xy]: each point's position in the scene."""
    xy_m = np.empty((len(points), 2))
    for slot, point in enumerate(points):
        for axis in range(2):
            xy_m[slot, axis] = cells[point.cell].xy_m[axis] + point.offset_m[axis]
    return xy_m


@inlined
def centre(xy_m: Floats, probability: Floats, spacing_m: float) -> tuple[float, float, float]:
    """Return x and y of the posterior's geometric median, and its mean distance from there.

    The median is found by Weiszfeld's iteration. Distances under half a spacing are smoothed, so
    that the median does not snap to a single point.
    """
    xs, ys = np.empty(len(xy_m), np.float32), np.empty(len(xy_m), np.float32)
    x, y = f32(0), f32(0)
    for slot in range(len(xs)):
        xs[slot], ys[slot] = xy_m[slot, 0] - xy_m[0, 0], xy_m[slot, 1] - xy_m[0, 1]
        x, y = x + probability[slot] * xs[slot], y + probability[slot] * ys[slot]
    soft, blur = f32((0.5 * spacing_m) ** 2), f32((0.15 * spacing_m) ** 2)
    for _ in range(60):
        pull_x, pull_y, pull = f32(0), f32(0), f32(0)
        for slot in range(len(xs)):
            weight = probability[slot] / np.sqrt((xs[slot] - x) ** 2 + (ys[slot] - y) ** 2 + soft)
            pull_x += weight * xs[slot]
            pull_y += weight * ys[slot]
            pull += weight
        step_m = abs(pull_x / pull - x) + abs(pull_y / pull - y)
        x, y = pull_x / pull, pull_y / pull
        if step_m < 0.002 * spacing_m:
            break
    spread_m = f32(0)
    for slot in range(len(xs)):
        spread_m += probability[slot] * np.sqrt((xs[slot] - x) ** 2 + (ys[slot] - y) ** 2 + blur)
    return xy_m[0, 0] + x, xy_m[0, 1] + y, spread_m
