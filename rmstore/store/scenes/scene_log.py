"""Appending fused and tracked fixes to their log, together with the beliefs that they advance."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import numpy as np
import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from localizer.scenes.fixes import SceneFix, SceneFixes, StationPart
from rmstore.db import Database, tables
from rmstore.db.bulk import Columns, copy_rows, instant
from rmstore.errors import ConflictError
from rmstore.store.log.entries import MAX_COORDINATE_M, Idempotency
from rmstore.store.log.kept_observations import pack_observations
from rmstore.store.maps.georeference import georeference_of
from rmstore.store.scenes.beliefs import replace_beliefs
from rmstore.store.scenes.entries import LoggedSceneFixes, SceneEntry

_PARTITION_CHECK_S = 60.0
_FIX_FIELDS = [field.name for field in fields(SceneFix) if field.name != "parts"]
_PART_FIELDS = ("role", "agreement", "snr_db")

_ADD_PARTITIONS = sa.text("""
    SELECT
        rmstore.add_scene_partitions(now()),
        rmstore.add_scene_partitions(now() + interval '28 days')
""")
_RESERVE = sa.text("""
    SELECT now() AS located_at, array_agg(nextval('rmstore.fix_ids')) AS fix_ids
    FROM generate_series(1, CAST(:count AS integer))
""")
_LOGGED = """
    SELECT * FROM analytics.{view} WHERE fix_id = ANY(:fix_ids) AND located_at = :located_at
    ORDER BY {order}
"""
_LOGGED_FIXES = sa.text(_LOGGED.format(view="scene_fixes", order="fix_id"))
_LOGGED_PARTS = sa.text(_LOGGED.format(view="scene_fix_parts", order="fix_id, place"))


class SceneLog:
    """The writer of fused and tracked fixes. It is safe to share between threads."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._check_partitions_at_s = -math.inf

    def append(self, entry: SceneEntry) -> LoggedSceneFixes:
        """Log the fixes and store the beliefs, in one transaction.

        If the entry's idempotency key was logged before, nothing is written, and the first answer
        is returned. Raises OvertakenError if a belief has changed since it was read.
        """
        self._keep_partitions_ahead()
        with self._database.transaction() as connection:
            # Whoever removes, moves or georeferences a station waits for this lock.
            connection.execute(sa.text("LOCK TABLE ONLY rmstore.fixes IN ROW EXCLUSIVE MODE"))
            answer = _answer(connection, entry)
            if entry.idempotency and not _claim(connection, entry.idempotency, answer):
                return _first_answer(connection, entry.idempotency)
            _require_stations_in_scene(connection, entry)
            if entry.before is not None:
                written_by = int(answer.fix_id[-1]), answer.located_at
                scene_id = entry.loaded.scene_id
                replace_beliefs(connection, scene_id, entry.before, entry.after, *written_by)
            copy_rows(connection, tables.scene_fixes, [_fix_columns(entry, answer)])
            copy_rows(connection, tables.scene_fix_parts, _part_columns(entry, answer))
            return answer

    def _keep_partitions_ahead(self) -> None:
        if time.monotonic() >= self._check_partitions_at_s:
            self._check_partitions_at_s = time.monotonic() + _PARTITION_CHECK_S
            with self._database.transaction() as connection:
                connection.execute(_ADD_PARTITIONS)


def _answer(connection: sa.Connection, entry: SceneEntry) -> LoggedSceneFixes:
    """Give the fixes their ids, their time, and their latitudes and longitudes."""
    captures, count = entry.captures, len(entry.fixes)
    reserved = connection.execute(_RESERVE, {"count": count}).one()
    scene = connection.execute(tables.scenes.select().filter_by(id=entry.loaded.scene_id)).one()
    latitude_deg = longitude_deg = unknown = np.full(count, np.nan)
    if georeference := georeference_of(scene):
        latitude_deg, longitude_deg = georeference.to_globe(*entry.fixes.xy_m.T)
    devices = [""] * count if captures.device is None else captures.device.tolist()
    heard_by = {part.station for fix in entry.fixes for part in fix.parts}
    return LoggedSceneFixes(
        fixes=entry.fixes,
        fix_id=np.sort(reserved.fix_ids),
        located_at=reserved.located_at,
        scene=scene.name,
        versions={name: entry.loaded.stations[name].version.version for name in sorted(heard_by)},
        device=tuple(name or None for name in devices),
        time_s=unknown if captures.time_s is None else captures.time_s,
        latitude_deg=latitude_deg,
        longitude_deg=longitude_deg,
    )


def _require_stations_in_scene(connection: sa.Connection, entry: SceneEntry) -> None:
    names = {one.version.station_id: name for name, one in entry.loaded.stations.items()}
    there = sa.select(tables.stations.c.id).filter_by(
        scene_id=entry.loaded.scene_id, removed_at=None
    )
    if gone := names.keys() - set(connection.scalars(there.where(tables.stations.c.id.in_(names)))):
        raise ConflictError(
            f"Station {names[min(gone)]!r} has just been moved or removed, so these fixes were not "
            "logged. Send the captures of the other stations again."
        )


def _claim(connection: sa.Connection, idempotency: Idempotency, answer: LoggedSceneFixes) -> bool:
    """Store the request's key, and return whether it is new."""
    claim = insert(tables.idempotency_keys).values(
        **vars(idempotency), located_at=answer.located_at, fix_ids=answer.fix_id.tolist()
    )
    once = claim.on_conflict_do_nothing().returning(tables.idempotency_keys.c.key)
    return connection.scalar(once) is not None


def _first_answer(connection: sa.Connection, idempotency: Idempotency) -> LoggedSceneFixes:
    """Read from the log what was answered when the key was first used."""
    first = connection.execute(
        tables.idempotency_keys.select().filter_by(**vars(idempotency))
    ).first()
    if first is None:
        raise ConflictError(
            "This idempotency key was used for another request. Give each request its own."
        )
    which = {"fix_ids": first.fix_ids, "located_at": first.located_at}
    rows = connection.execute(_LOGGED_FIXES, which).all()
    if len(rows) < len(first.fix_ids):
        raise ConflictError(
            "This request is logged already, and some of its fixes have been erased since. "
            "Do not send it again; the view scene_fixes has the others."
        )
    parts, versions = defaultdict(list), {}
    for row in connection.execute(_LOGGED_PARTS, which):
        parts[row.fix_id].append(StationPart(station=row.station, **_values(row, _PART_FIELDS)))
        versions[row.station] = row.version
    fixes = (
        SceneFix(
            **_values(row, set(_FIX_FIELDS) - {"reason"}),
            reason=row.reason or "",
            parts=tuple(parts[row.fix_id]),
        )
        for row in rows
    )
    return LoggedSceneFixes(
        fixes=SceneFixes(tuple(fixes)),
        fix_id=np.array(first.fix_ids),
        located_at=first.located_at,
        scene=rows[0].scene,
        versions=versions,
        device=tuple(row.device for row in rows),
        time_s=np.array([row.time_s for row in rows], float),
        latitude_deg=np.array([row.latitude_deg for row in rows], float),
        longitude_deg=np.array([row.longitude_deg for row in rows], float),
        repeated=True,
    )


def _values(row: Any, names: Any) -> dict[str, Any]:
    return {name: math.nan if (value := getattr(row, name)) is None else value for name in names}


def _fix_columns(entry: SceneEntry, answer: LoggedSceneFixes) -> Columns:
    true_xy_m = entry.captures.true_xy_m
    true_xy_m[~(abs(true_xy_m) < MAX_COORDINATE_M).all(axis=1)] = np.nan
    return {
        **{name: np.array([getattr(fix, name) for fix in entry.fixes]) for name in _FIX_FIELDS},
        "fix_id": answer.fix_id,
        "located_at": instant(answer.located_at),
        "scene_id": entry.loaded.scene_id,
        "scene_calibration_id": entry.loaded.scene_calibration_id,
        "device": np.array([name or "" for name in answer.device]),
        "time_s": answer.time_s,
        "is_live": entry.before is not None,
        "latitude_deg": answer.latitude_deg,
        "longitude_deg": answer.longitude_deg,
        "true_x_m": true_xy_m[:, 0],
        "true_y_m": true_xy_m[:, 1],
    }


def _part_columns(entry: SceneEntry, answer: LoggedSceneFixes) -> Iterator[Columns]:
    """Yield one batch of rows for each station that had a part."""
    by_station = defaultdict(list)
    for row, fix in enumerate(entry.fixes):
        for place, part in enumerate(fix.parts):
            by_station[part.station].append((row, place, part))
    for station, found in by_station.items():
        rows, places, parts = map(list, zip(*found, strict=True))
        loaded, batch = entry.loaded.stations[station], entry.captures.by_station[station]
        trained = loaded.localizer.choose(batch.sounder, "likelihood")
        kept = pack_observations(batch[np.array(rows)]) if entry.keep_observations else None
        yield {
            **{name: np.array([getattr(part, name) for part in parts]) for name in _PART_FIELDS},
            "fix_id": answer.fix_id[rows],
            "located_at": instant(answer.located_at),
            "place": np.array(places),
            "station_id": loaded.version.station_id,
            "map_version_id": loaded.version.id,
            "calibration_id": next(k for k, one in loaded.trained.items() if one is trained),
            "station_sigma_s": entry.captures.sigma_s_of(station),
            "observation": kept,
        }
