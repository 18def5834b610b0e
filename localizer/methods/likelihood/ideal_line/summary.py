"""From scored points to one position, with what calibration needs to judge it."""

import numpy as np

from localizer.arrays import Floats
from localizer.compiled import inlined, kernel
from localizer.methods.likelihood.fastmath import f32
from localizer.methods.likelihood.ideal_line.records import Record, Records
from localizer.methods.likelihood.ideal_line.sampling import weigh

_SPREAD_SPACINGS = 0.25  # Without it, a few overconfident fixes would widen every circle.
_MISFIT_SLACK = 30.0  # Keeps the misfit of a faint observation from being a ratio of noises.
_LEAST_MISFIT = 0.02  # However exact the map, leaving this little unexplained is no refusal.


@kernel
def summarize(
    cells: Records, candidates: Records, points: Records, frame: Record, summary: Record
) -> None:
    """Fill in `summary`, a SUMMARY."""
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
    """[point, xy]"""
    xy_m = np.empty((len(points), 2))
    for slot, point in enumerate(points):
        for axis in range(2):
            xy_m[slot, axis] = cells[point.cell].xy_m[axis] + point.offset_m[axis]
    return xy_m


@inlined
def centre(xy_m: Floats, probability: Floats, spacing_m: float) -> tuple[float, float, float]:
    """The posterior's geometric median, by Weiszfeld's iteration, and its mean distance from there.

    Distances are softened within half a spacing, so that the median sticks to no single point.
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
