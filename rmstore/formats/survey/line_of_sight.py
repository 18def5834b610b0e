"""Checks a survey's angles and delays against its geometry, using the rays with a line of sight."""

from dataclasses import dataclass

import numpy as np

from localizer.arrays import Bools, Floats, Ints
from localizer.maps.survey import SPEED_OF_LIGHT_M_S, Rays, Survey
from rmstore.formats.survey.assembly import HORIZON_DEG
from rmstore.formats.survey.impossible_values import from_station_m

FEWEST_RAYS = 5  # Fewer are too few to base a warning on.
_ANGLE_TOLERANCE_DEG = 5.0
_SAME_ORIGIN_M, _SAME_ORIGIN_WITHOUT_ZENITH_M = 0.5, 1.5
_ORIGIN_SHARE = 0.05
_COMPARED_ORIGINS = 500


def wrapped_deg(angle_deg: Floats) -> Floats:
    return (angle_deg + 180) % 360 - 180


def extreme_rays(rays: Rays, values: Floats, extreme: np.ufunc) -> tuple[Ints, Ints]:
    """Returns the receivers that have rays, and each one's ray with the least or greatest value."""
    counts = np.diff(rays.offsets)
    reached = np.flatnonzero(counts)
    best = extreme.reduceat(values, rays.offsets[reached])
    hits = np.flatnonzero(values == np.repeat(best, counts[reached]))
    return reached, hits[np.searchsorted(hits, rays.offsets[reached])]


def common_origin(xy_m: Floats, rays: Rays, ray: Ints) -> tuple[Floats, Bools] | None:
    """Finds the point from which many of these rays come straight, and marks those rays.

    `xy_m` [ray, xy] are their receivers. Going back from its receiver by its length, against its
    direction of departure, a ray with a line of sight ends at the station. Reflected rays end
    at points that move with the receiver, unless the receivers lie in a row along the wall.
    """
    if len(ray) < FEWEST_RAYS:
        return None
    azimuth_rad, zenith_deg = np.radians(rays.aod_azimuth_deg[ray]), rays.aod_zenith_deg[ray]
    ground_m = rays.delay_s[ray] * SPEED_OF_LIGHT_M_S * np.sin(np.radians(zenith_deg))
    origin = xy_m[:, 0] + 1j * xy_m[:, 1] - ground_m * np.exp(1j * azimuth_rad.astype(float))
    near_m = _SAME_ORIGIN_M if (zenith_deg != HORIZON_DEG).any() else _SAME_ORIGIN_WITHOUT_ZENITH_M
    some = origin[:: len(origin) // _COMPARED_ORIGINS + 1]
    densest = some[(abs(some[:, None] - some) < near_m).sum(axis=1).argmax()]
    straight = abs(origin - densest) < near_m
    if straight.sum() < max(FEWEST_RAYS, _ORIGIN_SHARE * len(ray)):
        return None
    if np.linalg.eigvalsh(np.cov(xy_m[straight].T))[0] < near_m**2:
        return None
    centre = origin[straight].mean()
    return np.array([centre.real, centre.imag]), straight


@dataclass(frozen=True, kw_only=True)
class _Sight:
    """Each receiver's earliest ray, beside the straight line from the station. All [receiver]."""

    ray: Ints
    bearing_deg: Floats
    zenith_deg: Floats
    distance_m: Floats
    excess_m: Floats  # How much longer the ray is than the line.
    knows_slope: Bools  # Whether a height or a zenith angle gives the line's slope.
    direct: Bools  # Whether the ray is as short as the line.


def _sight(survey: Survey) -> _Sight:
    rays = survey.rays
    reached, ray = extreme_rays(rays, rays.delay_s, np.minimum)
    east_m, north_m, up_m = from_station_m(survey, reached).T
    ground_m, travelled_m = np.hypot(east_m, north_m), rays.delay_s[ray] * SPEED_OF_LIGHT_M_S
    has_height = ~np.isnan(survey.position_m[reached, 2])
    up_m = np.where(has_height, up_m, travelled_m * np.cos(np.radians(rays.aod_zenith_deg[ray])))
    distance_m = np.hypot(ground_m, up_m)
    return _Sight(
        ray=ray,
        bearing_deg=np.degrees(np.arctan2(north_m, east_m)),
        zenith_deg=np.degrees(np.arctan2(ground_m, up_m)),
        distance_m=distance_m,
        excess_m=travelled_m - distance_m,
        knows_slope=has_height | _is_given(rays.aod_zenith_deg),
        direct=(abs(travelled_m - distance_m) < 0.02 + 5e-4 * distance_m) & (ground_m > 1),
    )


def _is_given(zenith_deg: Floats) -> bool:
    """A source without zenith angles has NaN or the horizon in their place."""
    return bool((abs(zenith_deg - HORIZON_DEG) > 0).any())


def wrong_departures(survey: Survey) -> str | None:
    """A ray that is as short as the distance must point at its receiver, and the reverse."""
    if survey.station_position_m is None:
        return None
    rays, sight = survey.rays, _sight(survey)
    ray, direct = sight.ray, sight.direct
    azimuth_deg = rays.aod_azimuth_deg[ray]
    tilt_deg = abs(rays.aod_zenith_deg[ray] - sight.zenith_deg) * _is_given(rays.aod_zenith_deg)
    if direct.sum() >= FEWEST_RAYS:
        lead = f"{direct.sum():,} rays have the delay of a line of sight, but their"
        if cause := _why_azimuths_miss(azimuth_deg[direct], sight.bearing_deg[direct], "arrival"):
            return f"{lead} azimuths do not point at the receivers. {cause}"
        if (tilt := np.median(tilt_deg[direct])) >= _ANGLE_TOLERANCE_DEG:
            return (
                f"{lead} zeniths miss the receivers by about {tilt:.0f}°. "
                "Check the heights, and that 90° is the horizon."
            )
    looks_direct = (abs(wrapped_deg(azimuth_deg - sight.bearing_deg)) < 0.2) & (tilt_deg < 0.2)
    if survey.carrier_hz:
        cycles = np.maximum(rays.delay_s[ray] * survey.carrier_hz, 1)
        looks_direct |= abs(rays.power_db[ray] + 20 * np.log10(4 * np.pi * cycles)) < 0.1
    late = looks_direct & sight.knows_slope & (sight.excess_m > 0.5 + 0.01 * sight.distance_m)
    if late.sum() < max(FEWEST_RAYS, 0.05 * len(ray), 0.8 * looks_direct.sum()):
        return None
    late_ns = np.median(sight.excess_m[late]) / SPEED_OF_LIGHT_M_S * 1e9
    return (
        f"{late.sum():,} rays have the direction or the strength of a line of sight, but their "
        f"delays are about {late_ns:.3g} ns too long for the distance. Check the station's "
        "position, and take cable delays out."
    )


def wrong_arrivals(survey: Survey) -> str | None:
    """The arrival angles of a ray with a line of sight must point back at the station."""
    rays = survey.rays
    if np.isnan(rays.aoa_azimuth_deg).all() and np.isnan(rays.aoa_zenith_deg).all():
        return None
    ray, bearing_deg, zenith_deg = _direct_rays(survey)
    lead = f"{len(ray):,} rays have a line of sight, but their arrival"
    harm = "Wrong arrival angles make fixes several times worse: correct them, or leave them out."
    known = ~np.isnan(rays.aoa_azimuth_deg[ray])
    back_deg = bearing_deg[known] + 180
    if cause := _why_azimuths_miss(rays.aoa_azimuth_deg[ray][known], back_deg, "departure"):
        is_reversed = _fit(rays.aoa_azimuth_deg[ray][known] + 180, back_deg)
        pointing = "point away from" if is_reversed else "do not point back at"
        return f"{lead} angles {pointing} the station. {cause} {harm}"
    if _is_given(rays.aoa_zenith_deg) and (
        cause := _why_zeniths_miss(rays.aoa_zenith_deg[ray], 180 - zenith_deg)
    ):
        return f"{lead} zeniths do not point back at the station. {cause} {harm}"
    return None


def _direct_rays(survey: Survey) -> tuple[Ints, Floats, Floats]:
    """Returns the rays with a line of sight, and their true azimuths and zeniths at the station.

    Without the station's position, the rays' own departure angles are taken as true.
    """
    if survey.station_position_m is not None and (sight := _sight(survey)).direct.any():
        zenith_deg = np.where(sight.knows_slope, sight.zenith_deg, np.nan)
        return sight.ray[sight.direct], sight.bearing_deg[sight.direct], zenith_deg[sight.direct]
    rays = survey.rays
    reached, ray = extreme_rays(rays, rays.delay_s, np.minimum)
    origin = common_origin(survey.position_m[reached, :2], rays, ray)
    ray = ray[origin[1]] if origin else ray[:0]
    zenith_deg = np.where(_is_given(rays.aod_zenith_deg), rays.aod_zenith_deg[ray], np.nan)
    return ray, rays.aod_azimuth_deg[ray], zenith_deg


def _miss_deg(read_deg: Floats, true_deg: Floats) -> float:
    return float(np.median(abs(wrapped_deg(read_deg - true_deg))))


def _fit(read_deg: Floats, true_deg: Floats) -> bool:
    return _miss_deg(read_deg, true_deg) < _ANGLE_TOLERANCE_DEG


def _why_azimuths_miss(azimuth_deg: Floats, true_deg: Floats, other_end: str) -> str | None:
    """Names the convention in which these azimuths would be right, unless they are right."""
    if len(azimuth_deg) < FEWEST_RAYS or _fit(azimuth_deg, true_deg):
        return None
    turn_deg = np.angle(np.exp(1j * np.radians(azimuth_deg - true_deg)).sum(), deg=True)
    causes = (
        (np.degrees(azimuth_deg), "They fit as radians"),
        (azimuth_deg + 180, f"They point the opposite way, as {other_end} angles do"),
        (90 - azimuth_deg, "They fit as compass bearings, or with x and y exchanged"),
        (270 - azimuth_deg, "They fit as compass bearings of the opposite direction"),
        (-azimuth_deg, "They fit when counted clockwise"),
        (180 - azimuth_deg, "They fit when reversed and counted clockwise"),
        (azimuth_deg - turn_deg, f"They are all turned by {turn_deg:.0f}°, as if from a boresight"),
    )
    otherwise = "Check the station's position, and that they are not relative to a moving device"
    cause = next((text for read_deg, text in causes if _fit(read_deg, true_deg)), otherwise)
    return f"{cause}; an azimuth runs from the scene's +x towards +y, in degrees."


def _why_zeniths_miss(zenith_deg: Floats, true_deg: Floats) -> str | None:
    known = ~np.isnan(zenith_deg + true_deg)
    zenith_deg, true_deg = zenith_deg[known], true_deg[known]
    # Far from the station a line of sight is nearly level, so even a small miss can be a flip.
    if len(zenith_deg) < FEWEST_RAYS or (miss_deg := _miss_deg(zenith_deg, true_deg)) < 1:
        return None
    causes = (
        (180 - zenith_deg, "They fit upside down, as the direction of travel"),
        (90 - zenith_deg, "They fit as elevations above the horizon"),
        (90 + zenith_deg, "They fit as elevations of the direction of travel"),
        (np.degrees(zenith_deg), "They fit as radians"),
    )
    for read_deg, text in causes:
        if _miss_deg(read_deg, true_deg) < min(miss_deg / 4, _ANGLE_TOLERANCE_DEG):
            return f"{text}; a zenith is 0° straight up and 90° at the horizon."
    return f"They miss it by about {miss_deg:.0f}°." if miss_deg >= _ANGLE_TOLERANCE_DEG else None
