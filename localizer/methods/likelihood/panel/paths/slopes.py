"""How each path changes as the device moves, from the same path in the neighbouring cells."""

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import inlined, kernel
from localizer.methods.likelihood.panel.paths.merging import LIGHT_NS_PER_M
from localizer.methods.likelihood.panel.paths.records import PLACE_AXES, Record, Records

_GATE = 9.0  # Squared standard deviations, beyond which a neighbour's path is another one.
_LOG_POWER_SIGMA = 1.3
_MAX_POWER_SLOPE = 1.0  # Nepers per spacing. A steeper fit has crossed the edge of a shadow.
# Each fit is shrunk towards no slope. Power most, because it jumps where rays come and go.
_DELAY_RIDGE, _DIRECTION_RIDGE, _POWER_RIDGE = 0.01, 0.02, 0.3
_STEP_X, _STEP_Y, _POWER = PLACE_AXES, PLACE_AXES + 1, PLACE_AXES + 2  # Columns after the place's.


@kernel
def fit_slopes(
    xy_m: Floats,
    first_arrival_ns: Floats,
    neighbours: Ints,
    offsets: Ints,
    paths: Records,
    width_wavelengths: Floats,
    spacing_m: float,
) -> None:
    """Fill in the slopes of direction and power, and those of delay where they are NaN."""
    changes = np.empty((neighbours.shape[1], PLACE_AXES + 3))
    steepest = _MAX_POWER_SLOPE / spacing_m
    for cell in range(len(xy_m)):
        for path in paths[offsets[cell] : offsets[cell + 1]]:
            is_exact = not np.isnan(path.per_x_m[0] + path.per_y_m[0])
            if not is_exact:
                path.per_x_m[0] = path.per_y_m[0] = 0
            # Without arrival angles, a first loose pass finds the slope that the second gates on.
            for attempt in range(1 if is_exact else 0, 2):
                slack, found = 0.1 if is_exact else 0.2 if attempt else 0.6, 0
                for other in neighbours[cell]:
                    if other >= 0:
                        changes[found, _STEP_X] = xy_m[other, 0] - xy_m[cell, 0]
                        changes[found, _STEP_Y] = xy_m[other, 1] - xy_m[cell, 1]
                        found += _follow(
                            path,
                            paths[offsets[other] : offsets[other + 1]],
                            first_arrival_ns[cell],
                            first_arrival_ns[other],
                            slack,
                            width_wavelengths,
                            changes[found],
                        )
                if not is_exact:
                    x, y = _plane(changes, found, 0, _DELAY_RIDGE)
                    too_steep = max(1.0, np.hypot(x, y) / LIGHT_NS_PER_M)  # No path outruns light.
                    path.per_x_m[0], path.per_y_m[0] = x / too_steep, y / too_steep
            for axis in range(1, PLACE_AXES):
                path.per_x_m[axis], path.per_y_m[axis] = _plane(
                    changes, found, axis, _DIRECTION_RIDGE
                )
            for axis, slope in enumerate(_plane(changes, found, _POWER, _POWER_RIDGE)):
                path.log_power_per_m[axis] = min(max(slope, -steepest), steepest)


@inlined
def _follow(
    path: Record,
    rivals: Records,
    first_ns: float,
    rivals_first_ns: float,
    slack: float,
    width_wavelengths: Floats,
    change: Floats,
) -> bool:
    """Whether a neighbouring cell has this path too. If so, `change` gets how it differs there."""
    apart_m = np.hypot(change[_STEP_X], change[_STEP_Y])
    expected_ns = path.per_x_m[0] * change[_STEP_X] + path.per_y_m[0] * change[_STEP_Y]
    sigma_ns = LIGHT_NS_PER_M * (0.1 + slack * apart_m)
    length_m = (first_ns + path.place[0]) / LIGHT_NS_PER_M
    sigma_cosine = 0.003 + 0.7 * apart_m / max(length_m, apart_m, 1.0)
    least = _GATE
    for rival in rivals:
        later_ns = rivals_first_ns - first_ns + rival.place[0] - path.place[0]
        cost = ((later_ns - expected_ns) / sigma_ns) ** 2
        if cost > least:
            continue
        cost += ((rival.log_power - path.log_power) / _LOG_POWER_SIGMA) ** 2
        for axis in range(1, PLACE_AXES):
            sigma_bins = sigma_cosine * width_wavelengths[axis - 1] + 1e-6
            cost += ((rival.place[axis] - path.place[axis]) / sigma_bins) ** 2
        if cost < least:
            least, change[0], change[_POWER] = cost, later_ns, rival.log_power - path.log_power
            for axis in range(1, PLACE_AXES):
                change[axis] = rival.place[axis] - path.place[axis]
    return least < _GATE


@inlined
def _plane(changes: Floats, found: int, column: int, ridge: float) -> tuple[float, float]:
    """The x and y slopes of a plane through the origin. Near neighbours count most."""
    normal_xx, normal_xy, normal_yy, along_x, along_y = ridge, 0.0, ridge, 0.0, 0.0
    for change in changes[:found]:
        x, y = change[_STEP_X], change[_STEP_Y]
        weight = 1 / (x * x + y * y + 1e-6)
        normal_xx += weight * x * x
        normal_xy += weight * x * y
        normal_yy += weight * y * y
        along_x += weight * x * change[column]
        along_y += weight * y * change[column]
    determinant = normal_xx * normal_yy - normal_xy**2
    return (
        (normal_yy * along_x - normal_xy * along_y) / determinant,
        (normal_xx * along_y - normal_xy * along_x) / determinant,
    )
