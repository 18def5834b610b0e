"""Measures the paper's Propositions 3 and 4 on a map: how delays change from cell to cell."""

import numpy as np
from scipy.spatial import KDTree

from localizer.arrays import Bools, Floats, Ints, owners_of, padded
from localizer.maps.radio_map import RadioMap
from localizer.maps.survey import SPEED_OF_LIGHT_M_S

_REACH_M = 3.0
_SAME_POWER_DB = 3.0
_SAME_U = 0.05
_SAME_DIRECTION = 0.1  # A chord of the unit sphere: about 6°
_SLOPE_TOLERANCE = 0.01
_MAX_PAIRS = 20_000


def measure(radio_map: RadioMap, rng: np.random.Generator) -> dict[str, float]:
    """Return the figures. Paths are paired by angle and power, as delay is what is under test."""
    pairs = KDTree(radio_map.xy_m).query_pairs(_REACH_M, output_type="ndarray")
    distance_m = np.linalg.norm(np.diff(radio_map.xy_m[pairs], axis=1)[:, 0], axis=1)
    pairs, distance_m = pairs[distance_m > 1e-3], distance_m[distance_m > 1e-3]
    if not len(pairs):
        return {}
    figures = _first_arrival_jumps(radio_map, pairs[distance_m < 1.01 * radio_map.spacing_m])
    drawn = rng.permutation(len(pairs))[:_MAX_PAIRS]
    for name, paths in (("atom", _atoms(radio_map)), ("ray", _rays(radio_map))):
        slopes = np.concatenate(
            [_slopes(*paths, pairs[part], distance_m[part]) for part in np.array_split(drawn, 40)]
        )
        figures[f"{name}_pairs"] = len(slopes)
        figures[f"{name}_share_within_law"] = float(np.mean(slopes <= 1 + _SLOPE_TOLERANCE))
        figures[f"{name}_median_slope"] = float(np.median(slopes))
    return figures


def _first_arrival_jumps(radio_map: RadioMap, neighbours: Ints) -> dict[str, float]:
    if not len(neighbours):
        return {}
    gap_s = abs(np.diff(radio_map.first_arrival_s[neighbours], axis=1))
    jumps = gap_s > 2 * radio_map.spacing_m / SPEED_OF_LIGHT_M_S
    return {"largest_jump_ns": float(gap_s.max() * 1e9), "jump_share": float(jumps.mean())}


def _atoms(radio_map: RadioMap) -> tuple[Floats, Floats, Floats]:
    """Return the atoms' absolute delays and powers [cell, path], and angles [cell, path, axis].

    Angles are scaled so that two paths within a distance of 1 may be paired.
    """
    atoms = radio_map.atoms
    cell = owners_of(atoms.offsets)
    return (
        padded(atoms.offsets, radio_map.first_arrival_s[cell] + atoms.delay_s),
        padded(atoms.offsets, radio_map.gain_db[cell] + 10 * np.log10(atoms.power), np.nan),
        padded(atoms.offsets, atoms.u)[..., None] / _SAME_U,
    )


def _rays(radio_map: RadioMap) -> tuple[Floats, Floats, Floats]:
    """Do the same as `_atoms` for raw rays, with arrival directions too if the survey has them."""
    rays = radio_map.rays
    ends_deg = [
        (rays.aod_azimuth_deg, rays.aod_zenith_deg),
        (rays.aoa_azimuth_deg, rays.aoa_zenith_deg),
    ]
    axes = []
    for azimuth, zenith in np.radians(np.nan_to_num(ends_deg)):
        axes += [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)]
    return (
        padded(rays.offsets, rays.delay_s),
        padded(rays.offsets, rays.power_db, np.nan),
        np.stack([padded(rays.offsets, axis) for axis in axes], axis=-1) / _SAME_DIRECTION,
    )


def _slopes(
    delay_s: Floats, power_db: Floats, angle: Floats, pairs: Ints, distance_m: Floats
) -> Floats:
    """Return |Δτ| · c / distance for each two paths that are one another's nearest in angle."""
    here, there = pairs.T
    apart = np.linalg.norm(angle[here, :, None] - angle[there, None], axis=-1)
    alike = (apart <= 1) & (abs(power_db[here, :, None] - power_db[there, None]) <= _SAME_POWER_DB)
    apart = np.where(alike, apart, np.inf)
    pair, path, partner = np.nonzero(alike & _is_least(apart, 1) & _is_least(apart, 2))
    change_s = delay_s[here[pair], path] - delay_s[there[pair], partner]
    return abs(change_s) * SPEED_OF_LIGHT_M_S / distance_m[pair]


def _is_least(values: Floats, axis: int) -> Bools:
    least = np.zeros(values.shape, bool)
    np.put_along_axis(least, values.argmin(axis, keepdims=True), True, axis)
    return least
