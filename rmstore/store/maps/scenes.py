"""Finding scenes, and placing them and their logged fixes on the globe."""

from dataclasses import asdict
from typing import Any

import numpy as np
import sqlalchemy as sa

from localizer.progress import Progress
from rmstore.db import Database
from rmstore.db.locks import hold_off_log_writers
from rmstore.db.tables import fixes, scene_fixes, scenes, stations
from rmstore.errors import NotFoundError
from rmstore.store.maps.georeference import Georeference, check_georeference, georeference_of
from rmstore.store.names import clean_name

_FIXES_PER_UPDATE = 20_000
_PLACE_FIXES = """
    UPDATE rmstore.{log} AS f SET latitude_deg = new.latitude, longitude_deg = new.longitude
    FROM unnest(
        CAST(:fix_id AS bigint[]), CAST(:located_at AS timestamptz[]),
        CAST(:latitude AS float8[]), CAST(:longitude AS float8[])
    ) AS new (fix_id, located_at, latitude, longitude)
    WHERE f.fix_id = new.fix_id AND f.located_at = new.located_at
"""


def find_scene(connection: sa.Connection, name: str) -> int:
    """Return the id of the scene with this name."""
    name = clean_name("scene", name)
    if found := connection.scalar(sa.select(scenes.c.id).where(scenes.c.name == name)):
        return found
    raise NotFoundError(f"There is no scene {name!r}. `rmstore stations` lists them.")


def is_georeferenced(database: Database, scene: str) -> bool:
    return place_of_scene(database, scene) is not None


def place_of_scene(database: Database, scene: str) -> Georeference | None:
    """Return the scene's georeference. None if it has none, or if there is no such scene."""
    query = scenes.select().filter_by(name=clean_name("scene", scene))
    with database.transaction() as connection:
        row = connection.execute(query).first()
    return georeference_of(row) if row else None


def set_georeference(
    database: Database, scene: str, georeference: Georeference, progress: Progress
) -> int:
    """Store a scene's georeference, and then place its logged fixes. Returns how many those are."""
    check_georeference(georeference)
    with database.transaction() as connection:
        scene_id = find_scene(connection, scene)
        # Writers that have read the old georeference finish first, so their fixes are placed below.
        hold_off_log_writers(connection)
        change = scenes.update().where(scenes.c.id == scene_id).values(**asdict(georeference))
        connection.execute(change)
    of_scene = fixes.c.station_id.in_(sa.select(stations.c.id).filter_by(scene_id=scene_id))
    fused = scene_fixes.c.scene_id == scene_id
    return place_logged_fixes(database, georeference, of_scene, progress) + place_logged_fixes(
        database, georeference, fused, progress, scene_fixes
    )


def place_logged_fixes(
    database: Database,
    georeference: Georeference,
    condition: sa.ColumnElement[bool],
    progress: Progress,
    log: sa.Table = fixes,
) -> int:
    """Give the fixes that meet the condition their latitude and longitude. Returns how many."""
    logged = sa.select(*log.c["fix_id", "located_at", "x_m", "y_m"]).where(
        condition, log.c.x_m.is_not(None)
    )
    done = 0
    with database.transaction(snapshot=True) as reader:
        count = sa.select(sa.func.count()).select_from(logged.subquery())
        total = reader.execute(count).scalar_one()
        streamed = logged.execution_options(yield_per=_FIXES_PER_UPDATE)
        for rows in reader.execute(streamed).partitions():
            _place(database, log, georeference, *map(list, zip(*rows, strict=True)))
            done += len(rows)
            progress("Placing logged fixes", done, total)
    return done


def _place(
    database: Database, log: sa.Table, georeference: Georeference, *columns: list[Any]
) -> None:
    fix_id, located_at, x_m, y_m = columns
    latitude, longitude = (
        np.ma.masked_invalid(degrees).tolist()
        for degrees in georeference.to_globe(np.array(x_m), np.array(y_m))
    )
    values = {"fix_id": fix_id, "located_at": located_at}
    with database.transaction() as connection:
        connection.execute(
            sa.text(_PLACE_FIXES.format(log=log.name)),
            values | {"latitude": latitude, "longitude": longitude},
        )
