"""Finding stations and their map versions."""

import shlex
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from localizer.maps.radio_map import BuildSettings
from rmstore.db.tables import activations, learnings, map_versions, scenes, stations
from rmstore.errors import ConflictError, NotFoundError
from rmstore.store.names import Ref, station_name


class UnknownStationError(NotFoundError):
    """There is no station of this name. The message lists some that there are."""


@dataclass(frozen=True, kw_only=True)
class MapVersion:
    """What is recorded about a stored map."""

    scene: str
    station: str
    version: int
    cells: int
    atoms: int
    rays: int
    boresight_deg: float
    station_position_m: tuple[float, float, float] | None
    carrier_hz: float | None
    settings: BuildSettings
    source_name: str | None
    source_format: str | None
    source_sha256: str | None
    note: str
    created_at: datetime
    created_by: str
    pruned_at: datetime | None
    id: int
    station_id: int
    live_activation_id: int | None  # None unless it was live when this was read.
    parent_version: int | None = None  # The version that it was learned from, if it was learned.
    learned_positions: int = 0  # How many positions it and its parents have learned from.

    @property
    def ref(self) -> str:
        return f"{self.station}@{self.version}"

    @property
    def is_live(self) -> bool:
        return self.live_activation_id is not None


_IS_IN_USE = stations.c.removed_at.is_(None)
_live = (
    sa.select(activations.c.id, activations.c.map_version_id)
    .where(activations.c.station_id == stations.c.id)
    .order_by(activations.c.step.desc())
    .limit(1)
    .lateral()
)
_parents = map_versions.alias("parents")
_VERSIONS = (
    sa.select(
        map_versions,
        scenes.c.name.label("scene"),
        stations.c.name.label("station"),
        _live.c.id.label("live_activation_id"),
        _parents.c.version.label("parent_version"),
        sa.func.coalesce(learnings.c.positions, 0).label("learned_positions"),
    )
    .select_from(map_versions.join(stations).join(scenes))
    .outerjoin(_live, _live.c.map_version_id == map_versions.c.id)
    .outerjoin(learnings, learnings.c.map_version_id == map_versions.c.id)
    .outerjoin(_parents, _parents.c.id == learnings.c.parent_id)
    .where(_IS_IN_USE)
    .order_by(stations.c.name, map_versions.c.version)
)
IS_LIVE = _live.c.id.is_not(None)


def select_versions(connection: sa.Connection, *conditions: Any) -> list[MapVersion]:
    """List the versions that meet SQL conditions on map_versions, stations or scenes.

    `IS_LIVE` is a condition too. Removed stations are left out.
    """
    return [
        _record(dict(row)) for row in connection.execute(_VERSIONS.where(*conditions)).mappings()
    ]


def find_version(connection: sa.Connection, ref: str) -> MapVersion:
    """Find `STATION@3`, or the live version of a bare `STATION`. The version may be pruned."""
    wanted = Ref.parse(ref)
    of_station = stations.c.name == wanted.station
    number = sa.literal(wanted.version, sa.BigInteger)
    which = IS_LIVE if wanted.version is None else map_versions.c.version == number
    if found := select_versions(connection, of_station, which):
        return found[0]
    find_station(connection, wanted.station)
    newest = select_versions(connection, of_station)[-1]
    if wanted.version is None:
        raise NotFoundError(
            f"Station {wanted.station!r} has no live version. Name one, such as {newest.ref}. "
            f"Once that is trained, `rmstore promote {shlex.quote(newest.ref)}` makes it live."
        )
    raise NotFoundError(
        f"There is no {wanted}: the newest version is {newest.ref}. `rmstore versions` lists them."
    )


def find_whole_version(connection: sa.Connection, ref: str) -> MapVersion:
    """Like `find_version`, but refuse a pruned version, whose map is gone."""
    return _whole(find_version(connection, ref))


def find_again(connection: sa.Connection, version: MapVersion) -> MapVersion:
    """Read a version again after slow work. Its station may have another name by now."""
    if not (found := select_versions(connection, map_versions.c.id == version.id)):
        raise ConflictError(
            f"Station {version.station!r} was removed meanwhile. Ingest its survey again."
        )
    return _whole(found[0])


def _whole(version: MapVersion) -> MapVersion:
    if version.pruned_at:
        raise ConflictError(
            f"{version.ref} was pruned on {version.pruned_at:%Y-%m-%d}, so its map and models are "
            "gone. Ingest its survey again, or choose another version."
        )
    return version


def find_station(connection: sa.Connection, name: str) -> int:
    """Return the id of the station with this name."""
    name = station_name(name)
    if found := connection.scalar(
        sa.select(stations.c.id).where(stations.c.name == name, _IS_IN_USE)
    ):
        return found
    names = sa.select(stations.c.name).where(_IS_IN_USE).order_by(stations.c.name)
    known = connection.scalars(names.limit(6)).all()
    if not known:
        raise UnknownStationError(
            f"There is no station {name!r}, nor any other. Run `rmstore ingest`."
        )
    listed = ", ".join(map(repr, known[:5])) + (" and more" if len(known) > 5 else "")
    raise UnknownStationError(f"There is no station {name!r}. `rmstore stations` lists {listed}.")


def _record(row: dict[str, Any]) -> MapVersion:
    position_m = tuple(row.pop(f"station_{axis}_m") for axis in "xyz")
    row["station_position_m"] = None if position_m[0] is None else position_m
    row["settings"] = BuildSettings(**row["settings"])
    return MapVersion(**row)
