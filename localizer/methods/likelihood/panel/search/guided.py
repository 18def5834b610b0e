"""A search that an earlier belief guides, and its points summed up as Gaussian hypotheses."""

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import kernel
from localizer.methods.evidence import Guide, Hypotheses
from localizer.methods.likelihood.panel.paths.merging import LIGHT_NS_PER_M
from localizer.methods.likelihood.panel.paths.records import Records
from localizer.methods.likelihood.panel.paths.table import PathTable
from localizer.methods.likelihood.panel.scoring.mixture import REACH_SPACINGS
from localizer.methods.posterior import clock_log_prior

_GUIDING_HYPOTHESES = 300
_REACH_SIGMAS = 3.5
_LAPLACE_POINTS = 3.0  # A candidate's curvature counts as much as this many of its points.


def expected_cells(table: PathTable, guide: Guide, most: int) -> Ints:
    """Up to `most` cells, where the guide most expects the device."""
    expected = guide.expected.likeliest(_GUIDING_HYPOTHESES)
    variance_m2 = _position_variance_m2(expected, table)
    reach_m = _REACH_SIGMAS * np.sqrt(variance_m2)[:, None]
    low_m, high_m = (expected.mean[:, :2] - reach_m).min(0), (expected.mean[:, :2] + reach_m).max(0)
    inside = table.tree.query_ball_point((low_m + high_m) / 2, (high_m - low_m).max() / 2, np.inf)
    cells = np.sort(np.array(inside, np.int64))
    flat = np.full(len(expected), np.inf)
    density = _density(
        table.xy_m[cells],
        np.zeros(len(cells)),
        expected.mean,
        np.exp(expected.log_mass),
        variance_m2,
        flat,
        1.0,
    )
    order = np.argsort(-density, kind="stable")[:most]
    return cells[order[density[order] > 1e-5 * density.max(initial=0)]]


def guide_log_density(
    table: PathTable,
    guide: Guide,
    cell: Ints,
    bias_ns: Floats,
    clock_sigma_ns: float,
    period_ns: float,
) -> Floats:
    """[candidate]: how much the guide expects each, per m² and ns, allowing for the cell's size."""
    expected = guide.expected.likeliest(_GUIDING_HYPOTHESES)
    bias_variance = expected.covariance[:, 2, 2] + (LIGHT_NS_PER_M * table.spacing_m) ** 2
    if np.isinf(clock_sigma_ns):
        bias_variance[:] = np.inf
    mass, variance_m2 = np.exp(expected.log_mass), _position_variance_m2(expected, table)
    density = _density(
        table.xy_m[cell], bias_ns, expected.mean, mass, variance_m2, bias_variance, period_ns
    )
    anywhere = (
        guide.anywhere / table.area_m2 * np.exp(clock_log_prior(bias_ns, clock_sigma_ns, period_ns))
    )
    return np.log(density + anywhere + 1e-300)


def _position_variance_m2(expected: Hypotheses, table: PathTable) -> Floats:
    widest = np.maximum(expected.covariance[:, 0, 0], expected.covariance[:, 1, 1])
    return widest + 2 * (REACH_SPACINGS * table.spacing_m) ** 2


@kernel
def _density(
    xy_m: Floats,
    bias_ns: Floats,
    mean: Floats,
    mass: Floats,
    variance_m2: Floats,
    bias_variance: Floats,
    period_ns: float,
) -> Floats:
    """Of a sum of round Gaussians. An infinite variance of the bias makes that flat."""
    by_bias = np.where(np.isinf(bias_variance), 1 / period_ns, (2 * np.pi * bias_variance) ** -0.5)
    height, density = mass * by_bias / (2 * np.pi * variance_m2), np.zeros(len(xy_m))
    for point in range(len(xy_m)):
        for k in range(len(mass)):
            sigmas2 = (
                (xy_m[point, 0] - mean[k, 0]) ** 2 + (xy_m[point, 1] - mean[k, 1]) ** 2
            ) / variance_m2[k]
            if sigmas2 < 30:
                late_ns = bias_ns[point] - mean[k, 2]
                sigmas2 += (
                    late_ns - period_ns * np.rint(late_ns / period_ns)
                ) ** 2 / bias_variance[k]
                density[point] += height[k] * np.exp(np.float32(-0.5 * sigmas2))
    return density


def as_hypotheses(
    table: PathTable, candidates: Records, points: Records, log_mass: Floats
) -> Hypotheses:
    """One Gaussian for each candidate with points. `log_mass` [point] is in m² ns."""
    centre = candidates["offset"].copy()
    centre[:, :2] += table.xy_m[candidates["cell"]]
    place = np.column_stack([points["xy_m"], points["bias_ns"]]) - centre[points["candidate"]]
    mass, shift, covariance = _moments(
        points["candidate"].copy(),
        place,
        np.exp(log_mass - log_mass.max()),
        candidates["factor"].reshape(-1, 3, 3).copy(),
    )
    kept = mass > 1e-200
    return Hypotheses(
        mean=(centre + shift)[kept],
        covariance=covariance[kept],
        log_mass=np.log(mass[kept]) + log_mass.max(),
    )


@kernel
def _moments(
    candidate: Ints, place: Floats, weight: Floats, factor: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each candidate's mass, mean and covariance. With few points, its curvature stands in."""
    count = len(factor)
    mass, square = np.zeros(count), np.zeros(count)
    first, second = np.zeros((count, 3)), np.zeros((count, 3, 3))
    for point, k in enumerate(candidate):
        mass[k] += weight[point]
    for point, k in enumerate(candidate):
        share = weight[point] / max(mass[k], 1e-300)
        square[k] += share**2
        for row in range(3):
            first[k, row] += share * place[point, row]
            for column in range(3):
                second[k, row, column] += share * place[point, row] * place[point, column]
    inverse = np.zeros((3, 3))  # Of the lower triangular factor.
    for k in range(count):
        by_points = 1 / (1 + _LAPLACE_POINTS * square[k])
        for row in range(3):
            inverse[row, row] = 1 / factor[k, row, row]
            first[k, row] *= by_points
        inverse[1, 0] = -factor[k, 1, 0] * inverse[0, 0] * inverse[1, 1]
        inverse[2, 1] = -factor[k, 2, 1] * inverse[1, 1] * inverse[2, 2]
        inverse[2, 0] = (
            -(factor[k, 2, 0] * inverse[0, 0] + factor[k, 2, 1] * inverse[1, 0]) * inverse[2, 2]
        )
        for row in range(3):
            for column in range(3):
                laplace = (
                    inverse[0, row] * inverse[0, column]
                    + inverse[1, row] * inverse[1, column]
                    + inverse[2, row] * inverse[2, column]
                )
                blended = by_points * second[k, row, column] + (1 - by_points) * laplace
                second[k, row, column] = blended - first[k, row] * first[k, column]
    return mass, first, second
