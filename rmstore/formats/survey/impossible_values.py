"""Refuses surveys with values that cannot be right.

Each refusal names the first ray or receiver at fault, and the likely cause.
"""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from localizer.arrays import Bools, Floats, Ints
from localizer.maps.survey import SPEED_OF_LIGHT_M_S, Survey
from rmstore.errors import FormatError
from rmstore.formats import limits
from rmstore.formats.read_errors import NoCoverageError

LONGEST_DELAY_S = 1e-3  # 300 km
ZERO_DELAY_S = 1e-12
_FARTHEST_M = 1e8
_CARRIERS_HZ = (1e6, 1e13)
# Room for rounding: delays with three digits, and single-precision map coordinates.
_SLACK_M, _SLACK_SHARE = 0.5, 0.01


@dataclass(frozen=True)
class _Checked:
    """The survey that is being checked, with what is needed to point at a ray in a message."""

    survey: Survey
    source: str
    row: Ints | None
    reached: Ints  # The receivers that have rays.

    def refuse_ray(self, is_wrong: Bools, column: str, advice: str) -> None:
        if is_wrong.any():
            ray = int(is_wrong.argmax())
            value = getattr(self.survey.rays, column)[ray]
            self.refuse(ray, f"{column} is {value:g}{_how_many(is_wrong, 'rays')}. {advice}")

    def refuse(self, ray: int, message: str) -> NoReturn:
        receiver = np.searchsorted(self.survey.rays.offsets, ray, side="right") - 1
        x_m, y_m, _ = self.survey.position_m[receiver]
        place = f"receiver {receiver + 1:,}" if self.row is None else f"row {self.row[ray]:,}"
        raise FormatError(f"{self.source}, {place} at ({x_m:.8g}, {y_m:.8g}): {message}")


def require_possible(survey: Survey, source: str, row: Ints | None = None) -> None:
    """Raises `FormatError` if the survey holds an impossible value.

    `row` gives each ray's row in a table. Without it, messages count receivers from 1.
    """
    checked = _Checked(survey, source, row, np.flatnonzero(np.diff(survey.rays.offsets)))
    require_coverage(survey, source)
    _require_station(survey, source)
    most = np.diff(survey.rays.offsets).max()
    limits.require_at_most(most, limits.MAX_RAYS_PER_RECEIVER, "rays at one position", source)
    _require_positions(checked)
    _require_ray_values(checked)
    earliest_s = np.minimum.reduceat(survey.rays.delay_s, survey.rays.offsets[checked.reached])
    _require_absolute_delays(checked, earliest_s)
    _require_metres(checked, earliest_s)
    if survey.station_position_m is not None:
        _require_light_speed(checked, earliest_s)
    else:
        checked.refuse_ray(
            survey.rays.delay_s < ZERO_DELAY_S,
            "delay_s",
            "If that marks an unused slot, leave the ray out. If the receiver is really at the "
            "station, give --station-position.",
        )


def require_coverage(survey: Survey, source: str) -> None:
    if not survey.rays.offsets[-1]:
        raise NoCoverageError(
            f"{source} has no usable receiver: none of its {len(survey):,} has a ray. "
            "Check that the station stands outside the buildings, and trace again."
        )


def from_station_m(survey: Survey, receivers: Ints) -> Floats:
    """Returns [receiver, xyz] relative to the station. An unknown height gives a z of 0."""
    return np.nan_to_num(survey.position_m[receivers] - np.array(survey.station_position_m))


def _how_many(is_wrong: Bools, noun: str) -> str:
    count = int(is_wrong.sum())
    return f" ({count:,} of {len(is_wrong):,} {noun} are like this)" if count > 1 else ""


def _require_station(survey: Survey, source: str) -> None:
    station_m, carrier_hz = survey.station_position_m, survey.carrier_hz
    if station_m is not None and not (np.abs(station_m) < _FARTHEST_M).all():
        raise FormatError(f"{source}: the station is at {station_m}. Give --station-position.")
    if carrier_hz is not None and not _CARRIERS_HZ[0] <= carrier_hz <= _CARRIERS_HZ[1]:
        raise FormatError(
            f"{source}: the carrier is {carrier_hz:g} Hz. Give --carrier-hz in hertz, like 3.5e9."
        )


def _require_positions(checked: _Checked) -> None:
    position_m = checked.survey.position_m[checked.reached]
    lost = ~(abs(position_m[:, :2]) < _FARTHEST_M).all(axis=1) | (
        abs(position_m[:, 2]) > _FARTHEST_M
    )
    if lost.any():
        ray = checked.survey.rays.offsets[checked.reached[lost.argmax()]]
        checked.refuse(ray, "that is no position in metres. Correct or remove the receiver.")


def _require_ray_values(checked: _Checked) -> None:
    rays = checked.survey.rays
    for name, column in rays.columns().items():
        optional = name.startswith(("aoa", "phase"))
        unusable = np.isinf(column) if optional else ~np.isfinite(column)
        checked.refuse_ray(unusable, name, "Give a finite number, or remove the ray.")
    checked.refuse_ray(
        rays.delay_s < 0,
        "delay_s",
        "Delays count from the transmission. Sionna marks empty slots with -1: leave those out.",
    )
    checked.refuse_ray(
        rays.delay_s > LONGEST_DELAY_S,
        "delay_s",
        "That is over 300 km: these are probably nanoseconds given as seconds. "
        "Convert them, or name a table's column delay_ns.",
    )
    checked.refuse_ray(
        (rays.power_db > 0) if rays.power_db.min() > 0 else (rays.power_db > 100),
        "power_db",
        "A path gain is negative, so this is a path loss or a linear power. "
        "Convert it, or name a table's column path_loss_db.",
    )
    checked.refuse_ray(
        abs(rays.aod_zenith_deg - 90) > 90.01,
        "aod_zenith_deg",
        "A zenith runs from 0° (up) to 180°; zenith and elevation are probably mixed up. "
        "Name a table's column aod_elevation_deg only if 0° is the horizon.",
    )
    checked.refuse_ray(abs(rays.aod_azimuth_deg) > 720, "aod_azimuth_deg", "Give it in degrees.")


def _require_absolute_delays(checked: _Checked, earliest_s: Floats) -> None:
    is_zero = earliest_s < ZERO_DELAY_S
    if is_zero.mean() <= 0.5:
        return
    if 0 < checked.survey.rays.delay_s.max() < ZERO_DELAY_S:
        raise FormatError(
            f"{checked.source}: every delay is under a picosecond. They were probably converted "
            "to seconds twice; check the unit in the column's name."
        )
    raise FormatError(
        f"{checked.source}: the first delay is zero at {is_zero.sum():,} of {len(is_zero):,} "
        "receivers, so the range is lost. Sionna's cir() does that unless normalize_delays=False, "
        "and so does saving too few decimals. Export absolute delays."
    )


def _require_metres(checked: _Checked, earliest_s: Floats) -> None:
    """Refuses positions that are latitude and longitude.

    A degree is about 100 km, so such positions hardly differ while their ranges differ a lot.
    """
    xy = checked.survey.position_m[checked.reached, :2]
    extent = float(np.ptp(xy, axis=0).max())
    largest = abs(xy).max(axis=0)
    could_be_degrees = largest.max() <= 360 and largest.min() <= 90 and 0 < extent < 1
    if could_be_degrees and np.ptp(earliest_s) * SPEED_OF_LIGHT_M_S > 1000 * extent:
        raise FormatError(
            f"{checked.source}: all receivers lie within {extent:.2g} of ({xy[0, 0]:.8g}, "
            f"{xy[0, 1]:.8g}), so the positions are latitude and longitude. "
            "Project them to metres in a local frame."
        )


def _require_light_speed(checked: _Checked, earliest_s: Floats) -> None:
    survey = checked.survey
    distance_m = np.linalg.norm(from_station_m(survey, checked.reached), axis=1)
    travelled_m = earliest_s * SPEED_OF_LIGHT_M_S
    early = travelled_m < distance_m * (1 - _SLACK_SHARE) - _SLACK_M
    if early.any():
        at = int(early.argmax())
        start, end = survey.rays.offsets[checked.reached[at] + np.arange(2)]
        station = ",".join(f"{value:.8g}" for value in survey.station_position_m or ())
        checked.refuse(
            start + int(survey.rays.delay_s[start:end].argmin()),
            f"a delay of {earliest_s[at] * 1e9:.4g} ns is faster than light, which needs "
            f"{distance_m[at] / SPEED_OF_LIGHT_M_S * 1e9:.4g} ns from the station at {station}"
            f"{_how_many(early, 'receivers')}. Check the station's position, that positions are "
            "in metres, and that delays are absolute.",
        )
    if (travelled_m > 300 * (distance_m + 1)).mean() > 0.5:
        raise FormatError(
            f"{checked.source}: most first delays are hundreds of times longer than the distance "
            "from the station. Check the units of the delays and of the positions."
        )
