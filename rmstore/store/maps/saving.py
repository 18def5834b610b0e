"""Writing a radio map as a station's next version."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass

import numpy as np
import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from localizer.arrays import owners_of
from localizer.maps.radio_map import RadioMap
from localizer.progress import Progress
from rmstore.db import Database, tables
from rmstore.db.bulk import Columns, copy_rows
from rmstore.db.locks import Lock, hold
from rmstore.errors import ConflictError, InputError
from rmstore.store.maps.map_arrays import packed_parts
from rmstore.store.maps.naming import check_new_name, find_or_add_scene
from rmstore.store.maps.versions import MapVersion, select_versions
from rmstore.store.names import clean_name, clean_text, file_name, station_name

_CELLS_PER_BATCH = 4096


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """Where a map belongs and where it came from."""

    station: str
    scene: str | None = None  # By default the station's scene; a new station gets its own.
    source_name: str | None = None
    source_format: str | None = None
    source_sha256: str | None = None
    note: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "station", station_name(self.station))
        if self.scene is not None:
            object.__setattr__(self, "scene", clean_name("scene", self.scene))
        if self.source_name is not None:
            object.__setattr__(self, "source_name", file_name(self.source_name))
        clean_text("note", self.note)


def save_map(
    database: Database, radio_map: RadioMap, provenance: Provenance, progress: Progress
) -> MapVersion:
    """Store a map as the station's next version, in one transaction."""
    with database.transaction() as connection:
        station_id = _locked_station_id(connection, provenance)
        version_id = insert_map(
            connection, radio_map, provenance, station_id, database.author, progress
        )
        return select_versions(connection, tables.map_versions.c.id == version_id)[0]


def insert_map(
    connection: sa.Connection,
    radio_map: RadioMap,
    provenance: Provenance,
    station_id: int,
    author: str,
    progress: Progress,
) -> int:
    """Write a map and return its version's id. Hold the station's `Lock.VERSION_NUMBERS` first."""
    version_id = _insert_version(connection, radio_map, provenance, station_id, author)
    copy_rows(connection, tables.cells, _cell_rows(radio_map, version_id))
    copy_rows(connection, tables.atoms, _atom_rows(radio_map, version_id, progress))
    copy_rows(connection, tables.map_arrays, packed_parts(radio_map, version_id))
    return version_id


def _locked_station_id(connection: sa.Connection, provenance: Provenance) -> int:
    """Find or add the station, and keep others from numbering a version of it until the commit."""
    scenes, stations = tables.scenes, tables.stations
    lookup = (
        sa.select(stations.c.id, stations.c.removed_at, scenes.c.name.label("scene"))
        .join(scenes)
        .where(stations.c.name == provenance.station)
    )
    locked_id = None
    # The station is looked up again after the wait, since it may have been renamed or removed.
    while (station := connection.execute(lookup).first()) is None or station.id != locked_id:
        if station is None:
            check_new_name(connection, "station", provenance.station)
            scene_id = find_or_add_scene(connection, provenance.scene or provenance.station)
            new = insert(stations).values(name=provenance.station, scene_id=scene_id)
            connection.execute(new.on_conflict_do_nothing())
        else:
            hold(connection, Lock.VERSION_NUMBERS, locked_id := station.id)
    if station.removed_at:
        raise ConflictError(
            f"{provenance.station!r} is what remains of a removed station. Choose another name."
        )
    if provenance.scene not in (None, station.scene):
        raise ConflictError(
            f"Station {provenance.station!r} belongs to scene {station.scene!r}, not to "
            f"{provenance.scene!r}. Leave the scene out, choose another station name, or "
            "first run `rmstore station move`."
        )
    return station.id


def _insert_version(
    connection: sa.Connection,
    radio_map: RadioMap,
    provenance: Provenance,
    station_id: int,
    author: str,
) -> int:
    settings = asdict(radio_map.settings)
    if not all(map(math.isfinite, settings.values())):
        raise InputError(f"{radio_map.settings} cannot be stored. Give finite numbers.")
    versions = tables.map_versions
    newest = sa.select(sa.func.max(versions.c.version)).where(versions.c.station_id == station_id)
    position_m = radio_map.station_position_m or (None, None, None)
    new = versions.insert().values(
        station_id=station_id,
        version=(connection.scalar(newest) or 0) + 1,
        cells=len(radio_map),
        atoms=len(radio_map.atoms.u),
        rays=len(radio_map.rays.delay_s),
        boresight_deg=radio_map.boresight_deg,
        **{f"station_{axis}_m": value for axis, value in zip("xyz", position_m, strict=True)},
        carrier_hz=radio_map.carrier_hz,
        settings={name: np.asarray(value).item() for name, value in settings.items()},
        source_name=provenance.source_name,
        source_format=provenance.source_format,
        source_sha256=provenance.source_sha256,
        note=provenance.note,
        created_by=author,
    )
    return connection.execute(new.returning(versions.c.id)).scalar_one()


def _cell_rows(radio_map: RadioMap, version_id: int) -> Iterator[Columns]:
    for start in range(0, len(radio_map), _CELLS_PER_BATCH):
        cells = slice(start, start + _CELLS_PER_BATCH)
        x_m, y_m, z_m = radio_map.position_m[cells].T
        yield {
            "map_version_id": version_id,
            "cell": start + np.arange(len(x_m)),
            "x_m": x_m,
            "y_m": y_m,
            "z_m": z_m,
            "first_arrival_s": radio_map.first_arrival_s[cells],
            "gain_db": radio_map.gain_db[cells],
        }


def _atom_rows(radio_map: RadioMap, version_id: int, progress: Progress) -> Iterator[Columns]:
    for start in range(0, len(radio_map), _CELLS_PER_BATCH):
        atoms = radio_map.atoms.take(slice(start, start + _CELLS_PER_BATCH))
        cell = owners_of(atoms.offsets)
        yield {
            "map_version_id": version_id,
            "cell": start + cell,
            "atom": np.arange(len(cell)) - atoms.offsets[cell],
            "delay_s": atoms.delay_s,
            "u": atoms.u,
            "power": atoms.power,
        }
        progress("Storing cells", start + len(atoms.offsets) - 1, len(radio_map))
