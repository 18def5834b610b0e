"""Scenes, and where on the globe they lie."""

from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import sqlalchemy as sa

from localizer.arrays import Floats
from localizer.progress import Progress
from rmstore.db import Database
from rmstore.db.tables import fixes, scenes, stations
from rmstore.errors import InputError, NotFoundError
from rmstore.store.names import clean_name, clean_text

if TYPE_CHECKING:
    from pyproj import Transformer

_FIXES_PER_UPDATE = 20_000
_PLACE_FIXES = sa.text("""
    UPDATE rmstore.fixes AS f SET latitude_deg = new.latitude, longitude_deg = new.longitude
    FROM unnest(
        CAST(:fix_id AS bigint[]), CAST(:located_at AS timestamptz[]),
        CAST(:latitude AS float8[]), CAST(:longitude AS float8[])
    ) AS new (fix_id, located_at, latitude, longitude)
    WHERE f.fix_id = new.fix_id AND f.located_at = new.located_at
""")


@dataclass(frozen=True, kw_only=True)
class Georeference:
    """A projected CRS whose easting and northing are x and y, or else the place of (0, 0).

    With an origin, x points east and y to true north.
    """

    crs: str | None = None
    origin_latitude_deg: float | None = None
    origin_longitude_deg: float | None = None

    def to_globe(self, x_m: Floats, y_m: Floats) -> tuple[Floats, Floats]:
        """WGS 84 latitude and longitude in degrees; NaN where the projection has no such place."""
        longitude, latitude = _transformer(self).transform(x_m.tolist(), y_m.tolist())
        placed = np.isfinite(latitude) & np.isfinite(longitude)
        return np.where(placed, latitude, np.nan), np.where(placed, longitude, np.nan)


def georeference_of(scene: Any) -> Georeference | None:
    """From a row that has a scene's columns."""
    found = Georeference(**{name: getattr(scene, name) for name in Georeference.__annotations__})
    return None if found == Georeference() else found


def find_scene(connection: sa.Connection, name: str) -> int:
    """The scene's id."""
    name = clean_name("scene", name)
    if found := connection.scalar(sa.select(scenes.c.id).where(scenes.c.name == name)):
        return found
    raise NotFoundError(f"There is no scene {name!r}. `rmstore stations` lists them.")


def is_georeferenced(database: Database, scene: str) -> bool:
    with database.transaction() as connection:
        row = connection.execute(scenes.select().filter_by(name=scene)).one()
    return georeference_of(row) is not None


def set_georeference(
    database: Database, scene: str, georeference: Georeference, progress: Progress
) -> int:
    """New fixes get latitude and longitude at once; then the logged ones do. Returns how many."""
    _transformer(georeference)
    with database.transaction() as connection:
        scene_id = find_scene(connection, scene)
        # Waits for writers that have read the old georeference, so that their fixes are redone.
        connection.execute(sa.text("LOCK TABLE ONLY rmstore.fixes IN SHARE MODE"))
        change = scenes.update().where(scenes.c.id == scene_id).values(**asdict(georeference))
        connection.execute(change)
    of_scene = fixes.c.station_id.in_(sa.select(stations.c.id).filter_by(scene_id=scene_id))
    logged = sa.select(*fixes.c["fix_id", "located_at", "x_m", "y_m"]).where(
        of_scene, fixes.c.x_m.is_not(None)
    )
    done = 0
    with database.transaction(snapshot=True) as reader:
        total = reader.execute(
            sa.select(sa.func.count()).select_from(logged.subquery())
        ).scalar_one()
        for rows in reader.execute(
            logged.execution_options(yield_per=_FIXES_PER_UPDATE)
        ).partitions():
            _place(database, georeference, *map(list, zip(*rows, strict=True)))
            done += len(rows)
            progress("Placing logged fixes", done, total)
    return done


def _place(database: Database, georeference: Georeference, *columns: list[Any]) -> None:
    fix_id, located_at, x_m, y_m = columns
    latitude, longitude = (
        np.ma.masked_invalid(degrees).tolist()
        for degrees in georeference.to_globe(np.array(x_m), np.array(y_m))
    )
    values = {"fix_id": fix_id, "located_at": located_at}
    with database.transaction() as connection:
        connection.execute(_PLACE_FIXES, values | {"latitude": latitude, "longitude": longitude})


@lru_cache(maxsize=256)
def _transformer(georeference: Georeference) -> "Transformer":
    import pyproj

    text, latitude, longitude = asdict(georeference).values()
    if text is None and latitude is not None and longitude is not None:
        if not (abs(latitude) <= 90 and abs(longitude) <= 180):
            raise InputError(
                f"({latitude}, {longitude}) is not on the globe. "
                "Give latitude and then longitude, in degrees."
            )
        crs = pyproj.CRS(proj="aeqd", lat_0=latitude, lon_0=longitude, datum="WGS84", units="m")
    elif text is not None and latitude is None and longitude is None:
        try:
            crs = pyproj.CRS(clean_text("CRS", text))
        except pyproj.exceptions.CRSError:
            raise InputError(f"{text!r} is no known CRS. Give one such as EPSG:32633.") from None
        if not crs.is_projected or crs.axis_info[0].unit_conversion_factor != 1:
            raise InputError(
                f"{text} ({crs.name}) does not measure in metres, as scenes do. "
                "Give a projected CRS such as a UTM zone, or give an origin."
            )
    else:
        raise InputError("Give either a CRS, or the latitude and longitude of the origin.")
    try:
        return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"{crs.name} cannot be related to WGS 84. Give another CRS.") from None
