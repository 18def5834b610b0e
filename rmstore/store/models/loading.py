"""Loading map versions with their models into memory: one, or all live ones of a scene."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import sqlalchemy as sa

from localizer.calibration.records import Trained
from localizer.maps.radio_map import RadioMap
from rmstore.db import Database
from rmstore.db.tables import scenes
from rmstore.store.maps.map_arrays import load_maps
from rmstore.store.maps.scenes import find_scene
from rmstore.store.maps.versions import IS_LIVE, MapVersion, find_whole_version, select_versions
from rmstore.store.models.model_storage import (
    load_trained,
    newest_calibration_ids,
    pinned_calibration_ids,
)
from rmstore.store.names import Ref

if TYPE_CHECKING:
    from localizer.inference.locating import Localizer


@dataclass(frozen=True, kw_only=True, eq=False)
class LoadedVersion:
    """A map and its models as they were at one moment. It needs no database."""

    version: MapVersion
    radio_map: RadioMap
    trained: Mapping[int, Trained]  # By calibration id.

    @cached_property
    def localizer(self) -> "Localizer":
        from localizer.inference.locating import Localizer

        return Localizer(self.radio_map, list(self.trained.values()))


def resolve(connection: sa.Connection, ref: str) -> tuple[MapVersion, list[int]]:
    """Find the version that a ref names, and the ids of the calibrations to locate with.

    Those are the version's newest for `STATION@V`, and the promoted ones for a bare `STATION`.
    """
    version = find_whole_version(connection, ref)
    if Ref.parse(ref).version is None and (live_id := version.live_activation_id):
        return version, pinned_calibration_ids(connection, [live_id])[live_id]
    return version, newest_calibration_ids(connection, version)


def load_version(
    connection: sa.Connection, version: MapVersion, calibration_ids: Sequence[int]
) -> LoadedVersion:
    """Read a version's map and the given calibrations, with their models."""
    return LoadedVersion(
        version=version,
        trained=load_trained(connection, [version], calibration_ids),
        radio_map=load_maps(connection, [version])[0],
    )


def load_scene(database: Database, scene: str) -> dict[str, LoadedVersion]:
    """Load the live version of every station of a scene, by station name.

    All are read at one moment, in six statements however many stations there are.
    """
    with database.transaction(snapshot=True) as connection:
        versions = select_versions(
            connection, scenes.c.id == find_scene(connection, scene), IS_LIVE
        )
        live_ids = [version.live_activation_id or 0 for version in versions]
        pinned = pinned_calibration_ids(connection, live_ids)
        trained = load_trained(connection, versions, [n for ids in pinned.values() for n in ids])
        maps = load_maps(connection, versions)
    return {
        version.station: LoadedVersion(
            version=version, radio_map=radio_map, trained={n: trained[n] for n in pinned[live_id]}
        )
        for version, radio_map, live_id in zip(versions, maps, live_ids, strict=True)
    }
