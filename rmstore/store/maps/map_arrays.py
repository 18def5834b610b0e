"""Storing a map as packed arrays, and loading it from them.

Cells and atoms are also stored as rows, for SQL queries. Fetching those is far slower.
"""

from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import Any

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from localizer.maps.radio_map import Atoms, Learned, RadioMap
from localizer.maps.survey import Rays
from rmstore.db.bulk import Columns
from rmstore.db.database import driver
from rmstore.errors import CorruptError
from rmstore.store.maps.versions import MapVersion

_PART_BYTES = 1 << 20

# The stored format. For each array: its attribute path in a RadioMap, its type, and what its length
# counts.
_PACKED = {
    "position_m": ("(3,)<f8", "cell"),
    "first_arrival_s": ("<f8", "cell"),
    "gain_db": ("<f4", "cell"),
    "atoms.offsets": ("<i8", "offset"),
    "atoms.delay_s": ("<f4", "atom"),
    "atoms.u": ("<f4", "atom"),
    "atoms.power": ("<f4", "atom"),
    "rays.offsets": ("<i8", "offset"),
    "rays.delay_s": ("<f8", "ray"),
    "rays.power_db": ("<f4", "ray"),
    "rays.aod_azimuth_deg": ("<f4", "ray"),
    "rays.aod_zenith_deg": ("<f4", "ray"),
    "rays.aoa_azimuth_deg": ("<f4", "ray"),
    "rays.aoa_zenith_deg": ("<f4", "ray"),
    "rays.phase_deg": ("<f4", "ray"),
}
_PACKED_IF_LEARNED = {
    "learned.trust": ("<f4", "ray"),
    "learned.missing": ("<f4", "ray"),
    "learned.xy_m": ("(2,)<f8", "position"),
}


def packed_parts(radio_map: RadioMap, version_id: int) -> Iterator[Columns]:
    """Cut a map's arrays into the rows of the table map_arrays."""
    for name, (dtype, _) in _layout(radio_map.learned is not None).items():
        packed = _bytes_of(np.ascontiguousarray(attrgetter(name)(radio_map), np.dtype(dtype).base))
        for start in range(0, len(packed), _PART_BYTES):
            data = packed[None, start : start + _PART_BYTES]
            yield {"map_version_id": version_id, "name": name, "start": start, "data": data}


def load_maps(connection: sa.Connection, versions: Sequence[MapVersion]) -> list[RadioMap]:
    """Load any number of maps in one statement, copying each part straight into its array."""
    arrays = {version.id: _empty_arrays(version) for version in versions}
    missing = {key: sum(array.nbytes for array in one.values()) for key, one in arrays.items()}
    query = (
        "SELECT map_version_id, name, start, data FROM rmstore.map_arrays "
        "WHERE map_version_id = ANY(%s)"
    )
    with driver(connection).cursor(binary=True) as cursor:
        for version_id, name, start, data in cursor.stream(query, [list(arrays)]):
            part = _bytes_of(arrays[version_id][name])[start : start + len(data)]
            if len(part) == len(data):
                part[:] = np.frombuffer(data, np.uint8)
                missing[version_id] -= len(data)
    if damaged := [version.ref for version in versions if missing[version.id]]:
        raise CorruptError(
            f"The stored map of {damaged[0]} is incomplete. Restore a backup, or ingest it again."
        )
    return [_radio_map(version, arrays[version.id]) for version in versions]


def _empty_arrays(version: MapVersion) -> dict[str, NDArray[Any]]:
    cells = version.cells
    rows = {"cell": cells, "offset": cells + 1, "atom": version.atoms, "ray": version.rays}
    rows["position"] = version.learned_positions
    layout = _layout(version.parent_version is not None)
    return {name: np.empty(rows[per], dtype) for name, (dtype, per) in layout.items()}


def _layout(is_learned: bool) -> dict[str, tuple[str, str]]:
    return _PACKED | _PACKED_IF_LEARNED if is_learned else _PACKED


def _bytes_of(array: NDArray[Any]) -> NDArray[np.uint8]:
    return array.reshape(-1).view(np.uint8)


def _radio_map(version: MapVersion, arrays: dict[str, NDArray[Any]]) -> RadioMap:
    def within(prefix: str) -> dict[str, NDArray[Any]]:
        return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

    return RadioMap(
        position_m=arrays["position_m"],
        first_arrival_s=arrays["first_arrival_s"],
        gain_db=arrays["gain_db"],
        atoms=Atoms(**within("atoms.")),
        rays=Rays(**within("rays.")),
        boresight_deg=version.boresight_deg,
        station_position_m=version.station_position_m,
        carrier_hz=version.carrier_hz,
        settings=version.settings,
        learned=Learned(**learned) if (learned := within("learned.")) else None,
    )
