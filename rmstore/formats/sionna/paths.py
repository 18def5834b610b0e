"""Converts the `Paths` objects of Sionna RT 1 and 2 to a survey, without importing Sionna."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localizer.arrays import Floats
from localizer.errors import InputError
from localizer.maps.survey import Survey
from rmstore.formats.survey.assembly import (
    joined,
    padded_survey,
    position_of,
    with_carrier_phase_deg,
)

_ANGLES = {
    "aod_azimuth_deg": "phi_t",
    "aod_zenith_deg": "theta_t",
    "aoa_azimuth_deg": "phi_r",
    "aoa_zenith_deg": "theta_r",
}
_FIELDS = ("a", "tau", "valid", "sources", "targets", *_ANGLES.values())


def survey_from_paths(
    paths: Any | Iterable[Any],
    *,
    carrier_hz: float,
    tx: int | None = None,
    max_rays: int | None = None,
) -> Survey:
    """Builds one transmitter's survey from a `Paths` object, or from one per batch of receivers.

    A generator is consumed batch by batch. `tx` counts the scene's transmitters from 0. `max_rays`
    keeps only that many of each receiver's strongest rays. If a transmitter or receiver has an
    antenna array, its first element is read.
    """
    carrier_hz = float(np.asarray(carrier_hz).reshape(-1)[0])
    batches = paths if isinstance(paths, Iterable) else [paths]
    surveys = [_batch(one, carrier_hz, tx, max_rays) for one in batches]
    stations = {one.station_position_m for one in surveys}
    if len(stations) != 1:
        raise InputError(
            f"{len(surveys)} batches of paths come from {len(stations)} transmitter positions. "
            "Pass at least one batch, and keep the transmitter still between batches."
        )
    return joined(surveys)


def _batch(paths: Any, carrier_hz: float, tx: int | None, max_rays: int | None) -> Survey:
    if missing := [name for name in _FIELDS if not hasattr(paths, name)]:
        raise InputError(
            f"A {type(paths).__name__} has no {missing[0]!r}. Pass what PathSolver returns in "
            "Sionna RT 1.0.2 or later; the arrays of cir() have lost angles and absolute delays."
        )
    real, imaginary = (np.asarray(part) for part in paths.a)
    receivers, _, transmitters = real.shape[:3]
    tx = _chosen(tx, transmitters)

    def link(values: Any) -> NDArray[Any]:
        """Selects the transmitter's values [receiver, slot], with or without antenna axes."""
        array = np.asarray(values)
        return array[:, 0, tx, 0] if array.ndim == 5 else array[:, tx]

    amplitude = link(real).astype(np.float64) + 1j * link(imaginary)
    delay_s = link(paths.tau)
    used = link(paths.valid).astype(bool) & (amplitude != 0)
    columns = {
        "delay_s": delay_s,
        "power_db": 20 * np.log10(np.where(used, abs(amplitude), 1)),
        "phase_deg": with_carrier_phase_deg(np.angle(amplitude, deg=True), delay_s, carrier_hz),
        **{name: np.degrees(link(getattr(paths, field))) for name, field in _ANGLES.items()},
    }
    order = np.lexsort((delay_s, -columns["power_db"], ~used))[:, :max_rays]
    survey = padded_survey(
        _first_elements_m(paths.targets, receivers),
        np.take_along_axis(used, order, axis=1),
        {name: np.take_along_axis(column, order, axis=1) for name, column in columns.items()},
    )
    station_m = position_of(_first_elements_m(paths.sources, transmitters)[tx])
    return replace(survey, station_position_m=station_m, carrier_hz=carrier_hz)


def _chosen(tx: int | None, transmitters: int) -> int:
    if tx is None and transmitters == 1:
        return 0
    if tx is None or not 0 <= tx < transmitters:
        raise InputError(
            f"The paths come from {transmitters} transmitters and tx is {tx}. "
            f"Choose one with tx=0 to tx={transmitters - 1}."
        )
    return tx


def _first_elements_m(points: Any, devices: int) -> Floats:
    """Returns the position [device, xyz] of each device's first antenna element.

    Sionna gives [xyz, element], and lists all elements of one device before the next device's.
    """
    return np.asarray(points, np.float64).reshape(3, devices, -1)[:, :, 0].T
