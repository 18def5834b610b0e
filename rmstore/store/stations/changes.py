"""Renaming a station, and moving it to another scene.

Versions, the history and the log refer to a station by its id. So they all follow it, and the views
show them under its current name and scene.
"""

import shlex
from dataclasses import asdict
from typing import Any

import sqlalchemy as sa

from localizer.progress import Progress
from rmstore.db import Database
from rmstore.db.locks import Lock, hold, hold_off_log_writers
from rmstore.db.tables import fixes, scenes, station_changes, stations
from rmstore.errors import ConflictError
from rmstore.store.maps.georeference import Georeference, georeference_of
from rmstore.store.maps.naming import check_new_name, find_or_add_scene
from rmstore.store.maps.scenes import place_logged_fixes
from rmstore.store.maps.versions import find_station
from rmstore.store.names import clean_name, clean_text, station_name


def rename_station(database: Database, old: str, new: str, note: str) -> None:
    new = station_name(new)
    with database.transaction() as connection:
        station = lock_station(connection, old)
        check_new_name(connection, "station", new, replaces=station.name)
        if connection.scalar(sa.select(stations.c.id).filter_by(name=new)):
            raise ConflictError(f"There is a station {new!r} already. Choose another name.")
        connection.execute(stations.update().filter_by(id=station.id).values(name=new))
        record_change(connection, station, "rename", note, database.author, new_name=new)


def move_station(database: Database, name: str, scene: str, note: str, progress: Progress) -> None:
    """Put a station into another scene, which is made if it is new. No coordinate changes."""
    scene = clean_name("scene", scene)
    with database.transaction() as connection:
        station = lock_station(connection, name)
        if station.scene == scene:
            raise ConflictError(f"Station {station.name!r} is in scene {scene!r} already.")
        hold_off_log_writers(connection)  # Fixes logged from here on use the new scene's place.
        old_place = _georeference(connection, station.scene_id)
        scene_id = find_or_add_scene(connection, scene, **asdict(old_place or Georeference()))
        new_place = _georeference(connection, scene_id)
        if old_place not in (None, new_place):
            raise ConflictError(
                f"Scene {station.scene!r} is placed on the globe, and {scene!r} is "
                f"{'placed elsewhere' if new_place else 'not'}, so the station's logged fixes "
                "would change their place. If the two scenes share one frame, first place them "
                f"alike with `rmstore georeference {shlex.quote(scene)}`."
            )
        connection.execute(stations.update().filter_by(id=station.id).values(scene_id=scene_id))
        record_change(connection, station, "move", note, database.author, new_scene=scene)
    if new_place and not old_place:
        place_logged_fixes(database, new_place, fixes.c.station_id == station.id, progress)


def lock_station(connection: sa.Connection, name: str) -> Any:
    """Wait for the station's ingests and releases to end, and keep new ones out until the commit.

    Returns the station's row, with its scene's name as `scene`.
    """
    locked_id = None
    while (station_id := find_station(connection, name)) != locked_id:  # It may change meanwhile.
        hold(connection, Lock.VERSION_NUMBERS, station_id)
        hold(connection, Lock.RELEASES, station_id)
        locked_id = station_id
    query = sa.select(stations, scenes.c.name.label("scene")).join(scenes)
    return connection.execute(query.where(stations.c.id == station_id)).one()


def record_change(
    connection: sa.Connection, station: Any, action: str, note: str, author: str, **changed: Any
) -> None:
    """Add a row to station_changes. `station` is the row from before the change."""
    row = {
        "station_id": station.id,
        "action": action,
        "old_name": station.name,
        "new_name": station.name,
        "old_scene": station.scene,
        "new_scene": station.scene,
        "deleted_fixes": 0,
        "note": clean_text("note", note),
        "created_by": author,
    }
    connection.execute(station_changes.insert().values(row | changed))


def _georeference(connection: sa.Connection, scene_id: int) -> Georeference | None:
    return georeference_of(connection.execute(scenes.select().filter_by(id=scene_id)).one())
