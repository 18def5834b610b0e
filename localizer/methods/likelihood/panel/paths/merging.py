"""Rays become paths: those that a panel cannot resolve are merged, and weighed by its pattern."""

import numpy as np

from localizer.arrays import Floats, Ints, owners_of
from localizer.compiled import inlined, kernel
from localizer.maps.radio_map import RadioMap
from localizer.maps.survey import SPEED_OF_LIGHT_M_S
from localizer.methods.likelihood.panel.aperture import Aperture
from localizer.methods.likelihood.panel.capture.pursuit import LOBE_CURVATURE
from localizer.methods.likelihood.panel.paths.records import PLACE_AXES, Records
from localizer.radio.panel import leaving_directions
from localizer.radio.phones import horizontal_power_ratio
from localizer.radio.sounder import Sounder

MAX_PATHS = 14
LIGHT_NS_PER_M = 1e9 / SPEED_OF_LIGHT_M_S

_MERGE_BINS = 0.22  # Closer rays differ by less than a sixth of their energy.
_DYNAMIC_RANGE = 3e-4  # Weaker paths drown in what the strongest one scatters.
_DIRECT_WITHIN_DEG = 1.5
_DIRECT_WITHIN_S = 10e-9


def merge_rays(radio_map: RadioMap, sounder: Sounder, bin_ns: float, paths: Records) -> Ints:
    """Write each cell's paths into `paths`, strongest first. Returns [cell] how many it has.

    Delay slopes come from the arrival angles, and are NaN without them. Other slopes are left 0.
    """
    rays, panel = radio_map.rays, sounder.array
    cell = owners_of(rays.offsets)
    direction = panel.tilted(leaving_directions(rays, radio_map.boresight_deg))
    power = received_power(radio_map, sounder, cell, direction)
    delay_ns = (rays.delay_s - radio_map.first_arrival_s[cell]) * 1e9
    place = np.column_stack([delay_ns, direction @ Aperture.of(panel).bins_per_cosine])
    # Walking towards where a ray comes from shortens it.
    azimuth_rad = np.radians(rays.aoa_azimuth_deg)
    level = np.sin(np.radians(np.nan_to_num(rays.aoa_zenith_deg, nan=90)))
    slope = -LIGHT_NS_PER_M * level * np.array([np.cos(azimuth_rad), np.sin(azimuth_rad)])
    learned, as_traced = radio_map.learned, np.zeros(len(cell), np.float32)
    return _merge(
        rays.offsets,
        place.astype(np.float32),
        power.astype(np.float32),
        slope.astype(np.float32),
        is_direct_ray(radio_map, cell),
        learned.trust if learned else as_traced,
        learned.missing if learned else as_traced,
        np.array([1 / bin_ns, 1, 1, 1], np.float32),
        paths,
    )


def received_power(radio_map: RadioMap, sounder: Sounder, cell: Ints, direction: Floats) -> Floats:
    """[ray], over its cell's gain. `direction` [ray, xyz] is in the panel's frame."""
    rays, pattern_db = radio_map.rays, sounder.array.gain_db(direction)
    power = 10 ** ((rays.power_db - radio_map.gain_db[cell] + pattern_db) / 10)
    if sounder.panel is not None:  # A phone's polarization is as often horizontal as vertical.
        power *= (1 + horizontal_power_ratio(rays.aoa_zenith_deg)) / 2
    return power


def is_direct_ray(radio_map: RadioMap, cell: Ints) -> Floats:
    """[ray]: 1 if, seen from above, it runs straight. Its bounce off the ground counts too."""
    rays = radio_map.rays
    bearing_deg = rays.aoa_azimuth_deg + 180
    if radio_map.station_position_m is not None:
        away_m = radio_map.xy_m - radio_map.station_position_m[:2]
        bearing_deg = np.degrees(np.arctan2(away_m[:, 1], away_m[:, 0]))[cell]
    # A wall behind the device also sends a ray back along the same line, but later.
    is_short = rays.delay_s < radio_map.first_arrival_s[cell] + _DIRECT_WITHIN_S
    off_deg = abs((rays.aod_azimuth_deg - bearing_deg + 180) % 360 - 180)
    return (is_short & (off_deg < _DIRECT_WITHIN_DEG)).astype(np.float32)


@kernel
def _merge(
    offsets: Ints,
    place: Floats,
    power: Floats,
    slope: Floats,
    is_direct: Floats,
    trust: Floats,
    missing: Floats,
    per_bin: Floats,
    paths: Records,
) -> Ints:
    """Strongest first, each ray joins the first group whose leading ray is within reach."""
    counts, written = np.zeros(len(offsets) - 1, np.int64), 0
    for cell in range(len(counts)):
        rays = offsets[cell] + np.argsort(-power[offsets[cell] : offsets[cell + 1]])
        leader, group_power = np.empty(len(rays), np.int64), np.zeros(len(rays))
        for n, ray in enumerate(rays):
            leader[n] = n
            for m in range(n):
                if leader[m] == m and _bins2(place[ray], place[rays[m]], per_bin) < _MERGE_BINS**2:
                    leader[n] = m
                    break
            group_power[leader[n]] += power[ray]
        groups = np.argsort(-group_power)[:MAX_PATHS]
        groups = groups[group_power[groups] >= _DYNAMIC_RANGE * group_power[groups[0]]]
        own = paths[written : written + len(groups)]
        for path, group in zip(own, groups):  # noqa: B905 (Numba's zip has no `strict`.)
            path.log_power, path.own_fading = np.log(group_power[group] / power[rays[0]]), 1
            path.is_direct, path.ray = is_direct[rays[group]], rays[group] - offsets[cell]
            path.trust, path.missing = trust[rays[group]], missing[rays[group]]
            for n, ray in enumerate(rays):
                if leader[n] == group:
                    share = power[ray] / group_power[group]
                    path.own_fading -= share**2
                    path.per_x_m[0] += share * slope[0, ray]
                    path.per_y_m[0] += share * slope[1, ray]
                    for axis in range(PLACE_AXES):
                        path.place[axis] += share * place[ray, axis]
                        path.spread[axis] += (
                            share * (place[ray, axis] - place[rays[group], axis]) ** 2
                        )
            for axis in range(PLACE_AXES):
                off_leader = path.place[axis] - place[rays[group], axis]
                path.spread[axis] = max(path.spread[axis] - off_leader**2, 0)
        _add_crowding(own, per_bin)
        counts[cell] = len(own)
        written += len(own)
    return counts


@inlined
def _add_crowding(paths: Records, per_bin: Floats) -> None:
    """Say what peak each path makes among its neighbours, and scale the cell's powers."""
    norm = 0.0
    for path in paths:
        crowd, steady = 0.0, 0.0  # In units of this path's power.
        for other in paths:
            overlap = np.exp(-LOBE_CURVATURE * _bins2(path.place, other.place, per_bin))
            if overlap > 1e-4:
                ratio = overlap * np.exp(other.log_power - path.log_power)
                crowd, steady = crowd + ratio, steady + ratio**2 * (1 - other.own_fading)
                for axis in range(PLACE_AXES):
                    apart = other.place[axis] - path.place[axis]
                    path.spread[axis] += apart**2 * ratio / (1 + ratio) ** 2
                    path.pull[axis] += apart * overlap * ratio / (1 + ratio)
        path.resolved, path.fading = 1 / crowd, max(1 - steady / crowd**2, 0)
        norm += np.exp(2 * path.log_power) * crowd
    for path in paths:
        path.log_power -= 0.5 * np.log(norm)


@inlined
def _bins2(one: Floats, other: Floats, per_bin: Floats) -> float:
    """The squared distance between two places, in bins."""
    total = 0.0
    for axis in range(PLACE_AXES):
        total += ((one[axis] - other[axis]) * per_bin[axis]) ** 2
    return total
