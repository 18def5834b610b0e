"""From evidence and the priors to one position, with the spread that its radius scales."""

import math

import numpy as np

from localizer.arrays import Floats
from localizer.compiled import kernel

LEAST_CLOCK_SIGMA_S = 0.5e-9  # A perfect clock would leave no range of biases to sample.


def clock_log_prior(bias_s: Floats, sigma_s: float, period_s: float) -> Floats:
    """The log density, per second, of a normal clock bias that is known only within a period."""
    if sigma_s > period_s / 2:
        return np.full(bias_s.shape, -math.log(period_s))
    nearest_s = bias_s - period_s * np.round(bias_s / period_s)
    log_density = -0.5 * (nearest_s / sigma_s) ** 2
    if sigma_s > period_s / 8:
        log_density = np.logaddexp(log_density, -0.5 * ((period_s - abs(nearest_s)) / sigma_s) ** 2)
    return log_density - math.log(sigma_s * math.sqrt(2 * math.pi))


def normalized(log_mass: Floats) -> tuple[Floats, float]:
    """Probabilities that sum to 1, and the log of the total mass."""
    top = log_mass.max()
    mass = np.exp(log_mass - top)
    total = mass.sum()
    return mass / total, float(top + math.log(total))


@kernel
def centre_and_spread(xy_m: Floats, probability: Floats) -> tuple[float, float, float]:
    """The geometric median of weighted points, and their mean distance from it.

    Weiszfeld's iteration finds the median. Distances are softened by a share of their mean, so
    that the median does not stick to a single point.
    """
    xs, ys = xy_m[:, 0] - xy_m[0, 0], xy_m[:, 1] - xy_m[0, 1]
    x, y = (probability * xs).sum(), (probability * ys).sum()
    mean_m = (probability * np.sqrt((xs - x) ** 2 + (ys - y) ** 2)).sum()
    near_m = mean_m
    for _ in range(60):
        soft_m2 = (0.25 * near_m) ** 2 + 1e-6
        pull_x = pull_y = pull = mean_m = 0.0
        for point in range(len(xs)):
            distance_m2 = (xs[point] - x) ** 2 + (ys[point] - y) ** 2
            weight = probability[point] / np.sqrt(distance_m2 + soft_m2)
            pull_x, pull_y, pull = (
                pull_x + weight * xs[point],
                pull_y + weight * ys[point],
                pull + weight,
            )
            mean_m += probability[point] * np.sqrt(distance_m2)
        step_m, near_m = abs(pull_x / pull - x) + abs(pull_y / pull - y), 1 / pull
        x, y = pull_x / pull, pull_y / pull
        if step_m < 0.003 * near_m:
            break
    return xy_m[0, 0] + x, xy_m[0, 1] + y, mean_m
