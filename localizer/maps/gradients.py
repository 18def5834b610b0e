"""Path gradients: how each atom's delay, angle and power change as the receiver moves."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from localizer.arrays import Floats, Ints
from localizer.compiled import inlined, kernel
from localizer.maps.heights import (
    NEIGHBOUR_REACH_SPACINGS,
    NEIGHBOURS,
    level_neighbours,
    place_spacing_m,
)
from localizer.maps.radio_map import Atoms, RadioMap
from localizer.maps.survey import SPEED_OF_LIGHT_M_S

_GATE = 9.0  # Squared standard deviations, beyond which a neighbour's atom is another path.
_POWER_SIGMA_DB = 4.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Gradients:
    """Each is [atom, xy], float32. A slope that no neighbour shows is 0."""

    delay_s_per_m: Floats
    u_per_m: Floats
    power_db_per_m: Floats


def neighbours_of(radio_map: RadioMap, *, level: bool = False) -> Ints:
    """[cell, neighbour], nearest first. Where fewer are in reach, the slot holds -1.

    `level` keeps to each cell's own height. Only models that were stored without it leave it off.
    """
    if level:
        return level_neighbours(radio_map, place_spacing_m(radio_map))
    tree = KDTree(radio_map.xy_m, balanced_tree=False)
    reach_m = NEIGHBOUR_REACH_SPACINGS * radio_map.spacing_m
    _, cells = tree.query(radio_map.xy_m, NEIGHBOURS + 1, distance_upper_bound=reach_m)
    return np.where(cells[:, 1:] < len(radio_map), cells[:, 1:], -1).astype(np.int32)


def fit_gradients(radio_map: RadioMap, atoms: Atoms, neighbours: Ints | None = None) -> Gradients:
    """Follow each atom into the neighbouring cells, and fit a plane through what is found.

    Where rays have arrival angles the delay gradient is exact: minus that direction over c.
    """
    rays = radio_map.rays
    length_per_m = _from_arrival_angles(
        atoms.offsets,
        atoms.delay_s,
        atoms.u,
        radio_map.first_arrival_s,
        rays.offsets,
        rays.delay_s,
        rays.u(radio_map.boresight_deg),
        rays.power_db,
        rays.aoa_azimuth_deg,
        rays.aoa_zenith_deg,
    )
    u_per_m, power_db_per_m = _from_neighbours(
        np.ascontiguousarray(radio_map.xy_m),
        neighbours_of(radio_map) if neighbours is None else neighbours,
        atoms.offsets,
        radio_map.first_arrival_s * SPEED_OF_LIGHT_M_S,
        atoms.delay_s * np.float32(SPEED_OF_LIGHT_M_S),
        atoms.u,
        10 * np.log10(atoms.power),
        length_per_m,
    )
    length_per_m /= SPEED_OF_LIGHT_M_S
    return Gradients(delay_s_per_m=length_per_m, u_per_m=u_per_m, power_db_per_m=power_db_per_m)


@kernel
def _from_arrival_angles(
    atom_offsets: Ints,
    atom_delay_s: Floats,
    atom_u: Floats,
    first_arrival_s: Floats,
    ray_offsets: Ints,
    delay_s: Floats,
    u: Floats,
    power_db: Floats,
    azimuth_deg: Floats,
    zenith_deg: Floats,
) -> Floats:
    """[atom, xy]: metres of path per metre moved, over the atom's rays by power; NaN if unknown."""
    gradient = np.zeros((len(atom_u), 2), np.float32)
    weight = np.zeros(len(atom_u), np.float32)
    for cell in range(len(first_arrival_s)):
        for ray in range(ray_offsets[cell], ray_offsets[cell + 1]):
            nearest, least = -1, 1.0
            for atom in range(atom_offsets[cell], atom_offsets[cell + 1]):
                lag_s = delay_s[ray] - first_arrival_s[cell] - atom_delay_s[atom]
                distance = (lag_s / 4e-9) ** 2 + ((u[ray] - atom_u[atom]) / 0.05) ** 2
                if distance < least:
                    nearest, least = atom, distance
            if nearest < 0 or np.isnan(azimuth_deg[ray]):
                continue
            power = np.exp(np.float32(0.23026) * (power_db[ray] - power_db[ray_offsets[cell]]))
            level = 1.0 if np.isnan(zenith_deg[ray]) else np.sin(np.radians(zenith_deg[ray]))
            gradient[nearest, 0] -= power * level * np.cos(np.radians(azimuth_deg[ray]))
            gradient[nearest, 1] -= power * level * np.sin(np.radians(azimuth_deg[ray]))
            weight[nearest] += power
    gradient /= weight.reshape(-1, 1)
    return gradient


@kernel
def _from_neighbours(
    xy_m: Floats,
    neighbours: Ints,
    offsets: Ints,
    first_length_m: Floats,
    extra_length_m: Floats,
    u: Floats,
    power_db: Floats,
    length_per_m: Floats,
) -> tuple[Floats, Floats]:
    """The gradients of u and power; `length_per_m` is filled in where it is NaN."""
    u_per_m = np.zeros_like(length_per_m)
    power_db_per_m = np.zeros_like(length_per_m)
    steps = np.empty((neighbours.shape[1], 5))  # [found, dx | dy | length | u | power]
    for cell in range(len(xy_m)):
        for atom in range(offsets[cell], offsets[cell + 1]):
            length_m = first_length_m[cell] + extra_length_m[atom]
            exact = not np.isnan(length_per_m[atom, 0])
            if not exact:
                length_per_m[atom] = 0
            # Without arrival angles, a first loose pass finds what the second one gates on.
            for attempt in range(1 if exact else 0, 2):
                found = 0
                for other in neighbours[cell]:
                    if other < 0:
                        break
                    dx, dy = xy_m[other, 0] - xy_m[cell, 0], xy_m[other, 1] - xy_m[cell, 1]
                    apart_m = np.sqrt(dx * dx + dy * dy)
                    expected_m = length_per_m[atom, 0] * dx + length_per_m[atom, 1] * dy
                    sigma_m = 0.1 + apart_m * (0.1 if exact else 0.2 if attempt else 0.6)
                    sigma_u = 0.003 + 0.7 * apart_m / max(length_m, apart_m, 1.0)
                    least = _GATE
                    for rival in range(offsets[other], offsets[other + 1]):
                        longer_m = first_length_m[other] + extra_length_m[rival] - length_m
                        cost = ((longer_m - expected_m) / sigma_m) ** 2
                        cost += ((u[rival] - u[atom]) / sigma_u) ** 2
                        cost += ((power_db[rival] - power_db[atom]) / _POWER_SIGMA_DB) ** 2 / 2
                        if cost < least:
                            least = cost
                            steps[found, 0], steps[found, 1], steps[found, 2] = dx, dy, longer_m
                            steps[found, 3] = u[rival] - u[atom]
                            steps[found, 4] = power_db[rival] - power_db[atom]
                    found += least < _GATE
                if not exact:
                    x, y = _plane(steps, found, 2, 0.01)
                    norm = max(1.0, np.sqrt(x * x + y * y))  # The unit-gradient law.
                    length_per_m[atom, 0], length_per_m[atom, 1] = x / norm, y / norm
            u_per_m[atom, 0], u_per_m[atom, 1] = _plane(steps, found, 3, 0.02)
            power_db_per_m[atom, 0], power_db_per_m[atom, 1] = _plane(steps, found, 4, 0.3)
    return u_per_m, power_db_per_m


@inlined
def _plane(steps: Floats, found: int, column: int, ridge: float) -> tuple[float, float]:
    """The slope of a plane through the origin, fitted to slopes so that near steps count most."""
    xx, xy, yy, xv, yv = ridge, 0.0, ridge, 0.0, 0.0
    for step in range(found):
        dx, dy = steps[step, 0], steps[step, 1]
        weight = 1 / (dx * dx + dy * dy + 1e-6)
        xx, xy, yy = xx + weight * dx * dx, xy + weight * dx * dy, yy + weight * dy * dy
        xv, yv = xv + weight * dx * steps[step, column], yv + weight * dy * steps[step, column]
    determinant = xx * yy - xy * xy
    return (yy * xv - xy * yv) / determinant, (xx * yv - xy * xv) / determinant
