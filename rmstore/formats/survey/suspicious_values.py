"""The check at the door: refuses what cannot be right, and warns of what probably is not."""

import numpy as np

from localizer.arrays import Floats, Ints, owners_of
from localizer.maps.radio_map import BuildSettings
from localizer.maps.survey import SPEED_OF_LIGHT_M_S, Rays, Survey
from rmstore.formats.read_errors import survey_warning
from rmstore.formats.survey.assembly import HORIZON_DEG
from rmstore.formats.survey.impossible_values import from_station_m, require_possible

_FEWEST_WITNESSES = 5
_ANGLE_TOLERANCE_DEG = 5.0
_BEHIND_SHARE = 0.2
_AUDIBLE_DB = BuildSettings.min_gain_db  # Weaker receivers make no cells, so they get no say.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def check_survey(survey: Survey, *, boresight_deg: float = 0.0, source: str = "The survey") -> None:
    """Raises `InputError`, or emits a `SurveyWarning` for each doubt. Changes nothing."""
    require_possible(survey, source)
    doubts = [
        _radians(survey.rays),
        _rounded_delays(survey.rays),
        _line_of_sight(survey),
        _behind(survey, boresight_deg),
        _repeated_rays(survey),
    ]
    for message in filter(None, doubts):
        survey_warning(f"{source}: {message}")


def best_boresight_deg(survey: Survey) -> float:
    """The whole degree that has the most receivers' strongest rays in front, and centres them."""
    azimuth_deg = _strongest_azimuths_deg(survey)
    counts = np.bincount(azimuth_deg.round().astype(int) % 360, minlength=360)
    facing = np.cos(np.radians(np.arange(360)[:, None] - np.arange(360)))
    in_front = (facing > 1e-9) @ counts
    nearly_best = in_front >= in_front.max() - 0.01 * len(azimuth_deg)
    best = np.where(nearly_best, facing @ counts, -np.inf).argmax()
    return float(_wrapped_deg(np.arange(360.0))[best])


def _wrapped_deg(angle_deg: Floats) -> Floats:
    return (angle_deg + 180) % 360 - 180


def _extreme_rays(rays: Rays, values: Floats, extreme: np.ufunc) -> tuple[Ints, Ints]:
    """The receivers that have rays, and each one's ray with the least or greatest value."""
    counts = np.diff(rays.offsets)
    reached = np.flatnonzero(counts)
    best = extreme.reduceat(values, rays.offsets[reached])
    hits = np.flatnonzero(values == np.repeat(best, counts[reached]))
    return reached, hits[np.searchsorted(hits, rays.offsets[reached])]


def _strongest_azimuths_deg(survey: Survey) -> Floats:
    _, strongest = _extreme_rays(survey.rays, survey.rays.power_db, np.maximum)
    audible = strongest[survey.rays.power_db[strongest] >= _AUDIBLE_DB]
    return survey.rays.aod_azimuth_deg[audible if len(audible) else strongest]


def _radians(rays: Rays) -> str | None:
    bounds = {"aod_azimuth_deg": 2 * np.pi, "aod_zenith_deg": np.pi}
    small = [k for k, bound in bounds.items() if 0 < abs(getattr(rays, k)).max() <= bound + 1e-3]
    if not small or len(rays.delay_s) < _FEWEST_WITNESSES:
        return None
    return (
        f"every value of {' and '.join(small)} is within a few degrees of 0, so they look like "
        f"radians. Convert them, or name a table's column {small[0].replace('_deg', '_rad')}."
    )


def _rounded_delays(rays: Rays) -> str | None:
    delay_s = rays.delay_s[:: max(1, len(rays.delay_s) // 1000)]
    delay_s = delay_s[delay_s > 1e-7]  # Shorter ones keep a tenth of a nanosecond.
    digits = delay_s / 10 ** (np.floor(np.log10(delay_s)) - 2)
    if len(delay_s) < 100 or abs(digits - digits.round()).max() > 1e-3:
        return None
    return (
        "delays have only three digits, which blurs ranges by decimetres to metres. Spreadsheets "
        "save 3.7517E-07 as the 3.75E-07 that they show: export again with more digits."
    )


def _behind(survey: Survey, boresight_deg: float) -> str | None:
    azimuth_deg = _strongest_azimuths_deg(survey)

    def share_behind(facing_deg: float) -> float:
        return float((abs(_wrapped_deg(azimuth_deg - facing_deg)) > 90).mean())

    if (share := share_behind(boresight_deg)) <= _BEHIND_SHARE:
        return None
    best_deg = best_boresight_deg(survey)
    remedy = f"If the array really faces them, give --boresight-deg {best_deg:g}"
    if (left := share_behind(best_deg)) > _BEHIND_SHARE:
        remedy = f"Every boresight leaves about {left:.0%} or more: keep one sector with --window"
    return (
        f"{share:.0%} of the receivers are served from behind an array that faces "
        f"{boresight_deg:g}°, and a linear array confuses front and back. {remedy}."
    )


def _line_of_sight(survey: Survey) -> str | None:
    """A ray that is as short as the distance must point at its receiver, and the reverse."""
    if survey.station_position_m is None:
        return None
    rays = survey.rays
    reached, ray = _extreme_rays(rays, rays.delay_s, np.minimum)
    east_m, north_m, up_m = from_station_m(survey, reached).T
    ground_m, travelled_m = np.hypot(east_m, north_m), rays.delay_s[ray] * SPEED_OF_LIGHT_M_S
    azimuth_deg, zenith_deg = rays.aod_azimuth_deg[ray], rays.aod_zenith_deg[ray]
    bearing_deg = np.degrees(np.arctan2(north_m, east_m))
    has_height = ~np.isnan(survey.position_m[reached, 2])
    has_zenith = bool((rays.aod_zenith_deg != HORIZON_DEG).any())
    up_m = np.where(has_height, up_m, travelled_m * np.cos(np.radians(zenith_deg)))
    distance_m = np.hypot(ground_m, up_m)
    tilt_deg = abs(zenith_deg - np.degrees(np.arctan2(ground_m, up_m))) * has_zenith
    excess_m = travelled_m - distance_m
    direct = (abs(excess_m) < 0.02 + 5e-4 * distance_m) & (ground_m > 1)
    if direct.sum() >= _FEWEST_WITNESSES and (
        wrong := _wrong_angles(azimuth_deg[direct], bearing_deg[direct], tilt_deg[direct])
    ):
        return f"{direct.sum():,} rays have the delay of a line of sight, but {wrong}"
    looks_direct = (abs(_wrapped_deg(azimuth_deg - bearing_deg)) < 0.2) & (tilt_deg < 0.2)
    if survey.carrier_hz:
        cycles = np.maximum(rays.delay_s[ray] * survey.carrier_hz, 1)
        looks_direct |= abs(rays.power_db[ray] + 20 * np.log10(4 * np.pi * cycles)) < 0.1
    late = looks_direct & (has_height | has_zenith) & (excess_m > 0.5 + 0.01 * distance_m)
    if late.sum() < max(_FEWEST_WITNESSES, 0.05 * len(ray), 0.8 * looks_direct.sum()):
        return None
    return (
        f"{late.sum():,} rays have the direction or the strength of a line of sight, but their "
        f"delays are about {np.median(excess_m[late]) / SPEED_OF_LIGHT_M_S * 1e9:.3g} ns too long "
        "for the distance. Check the station's position, and take cable delays out."
    )


def _wrong_angles(azimuth_deg: Floats, bearing_deg: Floats, tilt_deg: Floats) -> str | None:
    def fits(read_deg: Floats) -> bool:
        return bool(np.median(abs(_wrapped_deg(read_deg - bearing_deg))) < _ANGLE_TOLERANCE_DEG)

    if fits(azimuth_deg):
        if (tilt := np.median(tilt_deg)) < _ANGLE_TOLERANCE_DEG:
            return None
        return (
            f"their zeniths miss the receivers by about {tilt:.0f}°. "
            "Check the heights, and that 90° is the horizon."
        )
    turn_deg = np.angle(np.exp(1j * np.radians(azimuth_deg - bearing_deg)).sum(), deg=True)
    causes = (
        (np.degrees(azimuth_deg), "They fit as radians"),
        (azimuth_deg + 180, "They point the opposite way, as arrival angles do"),
        (90 - azimuth_deg, "They fit as compass bearings, or with x and y exchanged"),
        (-azimuth_deg, "They fit when counted clockwise"),
        (azimuth_deg - turn_deg, f"They are all turned by {turn_deg:.0f}°, as if from a boresight"),
    )
    cause = next((text for read_deg, text in causes if fits(read_deg)), "Check the station's place")
    return (
        f"their azimuths do not point at the receivers. {cause}; "
        "an azimuth runs from the scene's +x towards +y, in degrees."
    )


def _repeated_rays(survey: Survey) -> str | None:
    """Compares a 64-bit hash of each ray's receiver and values."""
    rays = survey.rays
    hashed = owners_of(rays.offsets).view(np.uint64)
    for column in rays.columns().values():
        hashed *= _MIXER
        hashed ^= column.view(f"u{column.itemsize}")
    in_order = np.sort(hashed)
    repeats = in_order[1:][in_order[1:] == in_order[:-1]]
    if not len(repeats):
        return None
    receiver = np.searchsorted(rays.offsets, (hashed == repeats[0]).argmax(), side="right") - 1
    x_m, y_m, _ = survey.position_m[receiver]
    return (
        f"{len(repeats):,} rays are repeated with the same values at the same receiver, for "
        f"example at ({x_m:.8g}, {y_m:.8g}). Each counts twice; if rows were copied, remove them."
    )
