"""Reading several stations' captures from one body, JSON or `.npz`."""

import io
import zipfile
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localizer.radio.observations import Observations
from localizer.scenes.captures import SceneCaptures
from rmstore.errors import InputError
from rmstore.formats.observations.keys import Keys
from rmstore.formats.observations.layout import SCENE_KEYS, STANDARD
from rmstore.formats.observations.observation_file import open_observation_file
from rmstore.formats.observations.scene_files import Arrays, joined_captures, read_scene_keys
from rmstore.formats.read_errors import parsing
from rmstore.store.names import clean_name
from rmstore.store.scenes.entries import with_clean_names
from rmstore.web.bodies.json_body import checked_fields, floats, observations_of, parse_object
from rmstore.web.bodies.locate_body import require_locatable
from rmstore.web.bodies.npz_body import (
    MAX_ARRAYS,
    MAX_LABEL_BYTES,
    ZIP_MAGIC,
    declared_bytes,
    read_npz,
    require_few_arrays,
)
from rmstore.web.http.request_schemas import OPTION_NAMES, LocateBody
from rmstore.web.http.scene_schemas import MAX_STATIONS, SceneBody, SceneOptions
from rmstore.web.settings import MAX_BATCH

_Read = tuple[dict[str, Observations], dict[str, Arrays], dict[str, Any]]


def read_scene_body(
    query: SceneOptions, body: bytes, max_unpacked_bytes: int
) -> tuple[SceneCaptures, SceneOptions]:
    """Return the captures and the options. An option in a JSON object replaces the query's."""
    is_npz = body.startswith(ZIP_MAGIC)
    by_station, keys, options = _read_npz(body, max_unpacked_bytes) if is_npz else _read_json(body)
    for observations in by_station.values():
        require_locatable(observations)
    return with_clean_names(joined_captures(by_station, keys)), query.model_copy(update=options)


def _read_json(body: bytes) -> _Read:
    given = checked_fields(SceneBody, parse_object(body))
    shared = _scene_keys(given)  # Once, and not for each station.
    by_station, keys = {}, dict[str, Arrays]()
    for station, values in given["stations"].items():
        if misplaced := values.keys() & OPTION_NAMES - {"device"}:
            raise InputError(f"{min(misplaced)} cannot be given for one station. Leave it out.")
        own = checked_fields(LocateBody, values)
        keys[station] = {**shared, **_scene_keys(own)}
        try:
            by_station[station] = observations_of({k: own[k] for k in own.keys() - OPTION_NAMES})
        except InputError as error:
            raise type(error)(f"{station[:60]}: {error}") from None
    return (
        by_station,
        keys,
        {name: given[name] for name in given.keys() & SceneOptions.model_fields},
    )


def _scene_keys(given: dict[str, Any]) -> Arrays:
    keys: dict[str, NDArray[Any]] = {}
    for name in given.keys() & {"time_s", "station_sigma_s"}:
        keys[name] = floats(name, given[name])
        _require_few_values(name, keys[name].size, keys[name].nbytes)
    if (device := given.get("device")) is not None:
        keys["device"] = _device_names([device] if isinstance(device, str) else device)
    return keys


def _device_names(names: Iterable[str | None]) -> NDArray[np.str_]:
    """Check the names before they are repeated for every row, which a huge one would not bear."""
    return np.array([clean_name("device", name) if name else "" for name in names], str)


def _require_few_values(name: str, count: int, size_bytes: int) -> None:
    if count > MAX_BATCH or size_bytes > MAX_LABEL_BYTES:
        raise InputError(
            f"{name} is larger than the {MAX_BATCH:,} rows of a full batch can need. "
            "Give one value, or one for each row."
        )


def _read_npz(body: bytes, max_unpacked_bytes: int) -> _Read:
    files = _station_files(body, max_unpacked_bytes)
    left_bytes = max_unpacked_bytes  # Narrow numbers grow as they are read.
    by_station, keys = {}, {}
    for station, file in files.items():
        by_station[station], _ = read_npz(station, file, left_bytes, [])
        keys[station] = _read_scene_keys(file, max_unpacked_bytes)
        left_bytes -= sum(one.nbytes for one in by_station[station].to_arrays().values())
    return by_station, keys, {}


def _read_scene_keys(file: bytes, max_unpacked_bytes: int) -> Arrays:
    """Read `time_s`, `device` and `station_sigma_s`, unless their headers show too many values."""
    with open_observation_file(file, STANDARD, max_unpacked_bytes) as opened:
        in_file = Keys(opened, STANDARD)
        for name in SCENE_KEYS:
            if found := in_file.find(name):
                count = found.variable.size
                _require_few_values(name, count, count * found.variable.dtype.itemsize)
    keys = dict(read_scene_keys(file))
    if "device" in keys:
        keys["device"] = _device_names(keys["device"].ravel().tolist())
    return keys


def _station_files(body: bytes, max_unpacked_bytes: int) -> dict[str, bytes]:
    """Split arrays named STATION/KEY into a file for each station. A bare KEY goes to them all."""
    require_few_arrays(body)
    _require_within(declared_bytes(body), max_unpacked_bytes)
    members: dict[str, dict[str, bytes]] = defaultdict(dict)
    with parsing("The body", "an .npz file"), zipfile.ZipFile(io.BytesIO(body)) as archive:
        _require_within(sum(one.file_size for one in archive.infolist()), max_unpacked_bytes)
        for member in archive.infolist():
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError("The body is not compressed as NumPy does it. Use numpy.savez.")
            station, _, key = member.filename.rpartition("/")
            with archive.open(member) as stream:
                members[station][key] = stream.read(member.file_size)
    shared = members.pop("", {})
    if not 0 < len(members) <= MAX_STATIONS:
        raise InputError(
            f"The body has arrays of {len(members)} stations. Give 1 to {MAX_STATIONS}, with names "
            "such as north/csi."
        )
    whole = {station: shared | own for station, own in members.items()}
    if (count := sum(len(own) for own in whole.values())) > MAX_ARRAYS:
        raise InputError(
            f"The stations have {count:,} arrays in all, counting a shared one for each station, "
            f"and the limit is {MAX_ARRAYS:,}. Leave out those that are no observation keys."
        )
    size_bytes = sum(len(content) for own in whole.values() for content in own.values())
    _require_within(size_bytes, max_unpacked_bytes)
    return {station: _zipped(own) for station, own in whole.items()}


def _zipped(members: dict[str, bytes]) -> bytes:
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def _require_within(size_bytes: float, max_bytes: int) -> None:
    if size_bytes > max_bytes:
        raise InputError(f"The body unpacks to over {max_bytes:,} bytes. Send less at a time.")
