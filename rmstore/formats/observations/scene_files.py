"""Reads and writes the observation files of several stations, for fusing and tracking.

Beside the usual keys, these files may have `time_s`, `device` and `station_sigma_s`.
"""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localizer.errors import InputError
from localizer.radio.given_arrays import numbers, single_value
from localizer.radio.observations import Observations
from localizer.scenes.captures import SceneCaptures
from rmstore.formats.files.saving import replacing
from rmstore.formats.observations.keys import Keys
from rmstore.formats.observations.layout import SCENE_KEYS, STANDARD, ObservationLayout
from rmstore.formats.observations.observation_file import (
    MAX_BYTES,
    Source,
    open_observation_file,
    read_observations,
)

Arrays = Mapping[str, NDArray[Any]]

_PER_ROW_KEYS = ("time_s", "device")


def read_scene_captures(
    files: Mapping[str, Source], *, layout: ObservationLayout = STANDARD
) -> SceneCaptures:
    """Reads one file for each station. Row i of every file is the same transmission."""
    return joined_captures(
        {station: read_observations(file, layout=layout) for station, file in files.items()},
        {station: read_scene_keys(file, layout=layout) for station, file in files.items()},
    )


def read_scene_keys(source: Source, *, layout: ObservationLayout = STANDARD) -> Arrays:
    """Returns those of `time_s`, `device` and `station_sigma_s` that the file has."""
    with open_observation_file(source, layout, MAX_BYTES) as file:
        keys = Keys(file, layout)
        found = {key: one for key in SCENE_KEYS if (one := keys.find(key))}
        if any(
            one.variable.size * one.variable.dtype.itemsize > MAX_BYTES for one in found.values()
        ):
            raise InputError("Its time_s or device is too large. Save one value for each row.")
        return {
            key: _names(one.read(key))
            if key == "device"
            else numbers(key, one.read(key), np.float64)
            for key, one in found.items()
        }


def joined_captures(
    by_station: Mapping[str, Observations], keys: Mapping[str, Arrays]
) -> SceneCaptures:
    """Joins the stations' captures. Any of them may give `time_s` and `device`, but all alike."""
    count = len(SceneCaptures(by_station=by_station))
    time_s, device = (_agreed(key, keys, count) for key in _PER_ROW_KEYS)
    sigma_s = {
        station: float(single_value("station_sigma_s", own["station_sigma_s"]))
        for station, own in keys.items()
        if "station_sigma_s" in own
    }
    return SceneCaptures(
        by_station=by_station, time_s=time_s, device=device, station_sigma_s=sigma_s
    )


def write_station_captures(
    path: str | os.PathLike[str], captures: SceneCaptures, station: str
) -> None:
    """Writes one station's `.npz` file, with the times, the devices and its timing error."""
    arrays: dict[str, Any] = dict(captures.by_station[station].to_arrays())
    arrays |= {key: own for key in _PER_ROW_KEYS if (own := getattr(captures, key)) is not None}
    with replacing(path) as stream:
        np.savez(stream, station_sigma_s=captures.sigma_s_of(station), **arrays)


def _agreed(key: str, keys: Mapping[str, Arrays], count: int) -> NDArray[Any] | None:
    """Returns the key's value for each row. A station may leave a row blank, with NaN or ""."""
    agreed = None
    for station, own in keys.items():
        if key not in own:
            continue
        if own[key].size not in (1, count):
            raise InputError(
                f"{key} of {station} has {own[key].size} values for {count} rows. Give one each."
            )
        values = np.broadcast_to(own[key].ravel(), count)
        agreed = values if agreed is None else np.where(_is_blank(agreed), values, agreed)
        if (differs := (values != agreed) & ~_is_blank(values)).any():
            row = differs.argmax()
            raise InputError(
                f"In row {row}, {key} is {values[row].item()!r} for {station} and "
                f"{agreed[row].item()!r} for another station. Row i of every file must be the same "
                "transmission. Give a station a row of NaN where it has no capture."
            )
    return agreed


def _is_blank(values: NDArray[Any]) -> NDArray[np.bool_]:
    return values == "" if values.dtype.kind == "U" else np.isnan(values)


def _names(values: NDArray[Any]) -> NDArray[np.str_]:
    """Devices may be numbered, and MATLAB saves whole numbers as floats."""
    if values.dtype.kind == "S":
        return np.char.decode(values, "utf-8", "surrogateescape")
    if values.dtype.kind == "f" and (abs(values) < 2**53).all() and (values % 1 == 0).all():
        values = values.astype(np.int64)
    if values.dtype.kind not in "Uiu":
        raise InputError(f"device holds {values.dtype} values. Save it as text or whole numbers.")
    return values.astype(str)
