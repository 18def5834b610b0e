"""Checks a survey before it is stored: refuses impossible values, and warns of unlikely ones."""

import numpy as np

from localizer.arrays import Floats, owners_of
from localizer.maps.radio_map import BuildSettings
from localizer.maps.survey import Rays, Survey
from rmstore.formats.read_errors import survey_warning
from rmstore.formats.survey.impossible_values import require_possible
from rmstore.formats.survey.line_of_sight import (
    FEWEST_RAYS,
    extreme_rays,
    wrapped_deg,
    wrong_arrivals,
    wrong_departures,
)

_BEHIND_SHARE = 0.2
_LEAST_LOSS_DB = 20.0  # Less than a ray loses in its first wavelength.
_AUDIBLE_DB = BuildSettings.min_gain_db  # Weaker receivers make no map cells, and are ignored.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def check_survey(survey: Survey, *, boresight_deg: float = 0.0, source: str = "The survey") -> None:
    """Raises `InputError` for an impossible value, and warns of each unlikely one."""
    require_possible(survey, source)
    warnings = [
        _radians(survey.rays),
        _rounded_delays(survey.rays),
        _rays_without_loss(survey),
        wrong_departures(survey) or wrong_arrivals(survey),
        _behind_the_array(survey, boresight_deg),
        _repeated_rays(survey),
    ]
    for message in filter(None, warnings):
        survey_warning(f"{source}: {message}")


def best_boresight_deg(survey: Survey) -> float:
    """Returns the boresight, in whole degrees, with the most receivers in front of the array.

    A receiver counts by its strongest ray. Among boresights that are nearly as good, this takes the
    one that faces the middle of the receivers.
    """
    azimuth_deg = _strongest_azimuths_deg(survey)
    counts = np.bincount(azimuth_deg.round().astype(int) % 360, minlength=360)
    facing = np.cos(np.radians(np.arange(360)[:, None] - np.arange(360)))
    in_front = (facing > 1e-9) @ counts
    nearly_best = in_front >= in_front.max() - 0.01 * len(azimuth_deg)
    best = np.where(nearly_best, facing @ counts, -np.inf).argmax()
    return float(wrapped_deg(np.arange(360.0))[best])


def _strongest_azimuths_deg(survey: Survey) -> Floats:
    _, strongest = extreme_rays(survey.rays, survey.rays.power_db, np.maximum)
    audible = strongest[survey.rays.power_db[strongest] >= _AUDIBLE_DB]
    return survey.rays.aod_azimuth_deg[audible if len(audible) else strongest]


def _radians(rays: Rays) -> str | None:
    bounds = {name: np.pi * (1 + ("azimuth" in name)) for name in rays.columns() if "ao" in name}
    largest = {name: np.fmax.reduce(abs(getattr(rays, name))) for name in bounds}
    small = [name for name, bound in bounds.items() if 0 < largest[name] <= bound + 1e-3]
    if not small or len(rays.delay_s) < FEWEST_RAYS:
        return None
    return (
        f"every value of {' and '.join(small)} is within a few degrees of 0, so they look like "
        f"radians. Convert them, or name a table's column {small[0].replace('_deg', '_rad')}."
    )


def _rounded_delays(rays: Rays) -> str | None:
    delay_s = rays.delay_s[:: max(1, len(rays.delay_s) // 1000)]
    delay_s = delay_s[delay_s > 1e-7]  # Three digits are enough for shorter ones.
    digits = delay_s / 10 ** (np.floor(np.log10(delay_s)) - 2)
    if len(delay_s) < 100 or abs(digits - digits.round()).max() > 1e-3:
        return None
    return (
        "delays have only three digits, which blurs ranges by decimetres to metres. Spreadsheets "
        "save 3.7517E-07 as the 3.75E-07 that they show: export again with more digits."
    )


def _rays_without_loss(survey: Survey) -> str | None:
    """Finds fill values in the power of rays whose delays are possible.

    They are not left out, because powers may also be relative to each receiver's strongest ray.
    """
    rays = survey.rays
    lossless = rays.power_db >= 0
    if not lossless.any() or rays.power_db[~lossless].max(initial=-np.inf) > -_LEAST_LOSS_DB:
        return None
    first = int(lossless.argmax())
    x_m, y_m, _ = survey.position_m[np.searchsorted(rays.offsets, first, side="right") - 1]
    return (
        f"{lossless.sum():,} of {len(lossless):,} rays have no loss at all, for example with "
        f"{rays.power_db[first]:g} dB at ({x_m:.8g}, {y_m:.8g}), and so drown out all others. If "
        "that is a fill value, remove those rays."
    )


def _behind_the_array(survey: Survey, boresight_deg: float) -> str | None:
    azimuth_deg = _strongest_azimuths_deg(survey)

    def share_behind(facing_deg: float) -> float:
        return float((abs(wrapped_deg(azimuth_deg - facing_deg)) > 90).mean())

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


def _repeated_rays(survey: Survey) -> str | None:
    """Finds rays that are listed twice, by a 64-bit hash of each ray's receiver and values."""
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
