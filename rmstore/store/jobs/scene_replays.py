"""Fusing and tracking a scene's kept captures again with other versions. The log is only read."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache, partial
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from localizer.errors import NotTrainedError
from localizer.progress import Progress
from localizer.scenes.fixes import SceneFix
from rmstore.db import Database
from rmstore.db.tables import map_versions, scene_fix_parts, scene_replays, stations
from rmstore.errors import ConflictError, InputError, NotFoundError
from rmstore.store.jobs.replays import Replay, run_replay_tasks
from rmstore.store.jobs.tasks import Task
from rmstore.store.maps.scenes import find_scene
from rmstore.store.maps.versions import MapVersion, find_again, select_versions
from rmstore.store.models.loading import load_version, resolve
from rmstore.store.reading.queries import run_query
from rmstore.store.scenes.calibrations import in_force_id
from rmstore.store.scenes.kept_captures import read_kept
from rmstore.store.scenes.loading import LoadedScene, station_names, with_calibration
from rmstore.store.times import aware

FUSED_FIXES_PER_TASK = 250

# One row for all fused fixes, and one for each track. A live track goes on from request to
# request. Any other belongs to one request, whose fixes share their `located_at`.
_GROUPS = sa.text("""
    SELECT
        f.kind, array_agg(f.fix_id ORDER BY f.located_at, f.time_s, f.fix_id) AS fix_ids,
        array_agg(f.fix_id ORDER BY f.fix_id) FILTER (WHERE done.fix_id IS NULL) AS pending_ids
    FROM rmstore.scene_fixes AS f
    LEFT JOIN rmstore.replayed_scene_fixes AS done
        ON done.fix_id = f.fix_id AND done.replay_id = :replay_id
    WHERE f.scene_id = :scene_id
        AND f.located_at >= coalesce(CAST(:since AS timestamptz), '-infinity')
        AND f.located_at < coalesce(CAST(:until AS timestamptz), 'infinity')
        AND EXISTS (
            SELECT FROM rmstore.scene_fix_parts AS p
            WHERE (p.fix_id, p.located_at) = (f.fix_id, f.located_at) AND p.observation IS NOT NULL
        )
    GROUP BY
        f.kind, CASE WHEN f.kind <> 'fused' THEN f.device END,
        CASE WHEN f.kind = 'smoothed' OR (f.kind = 'tracked' AND NOT f.is_live)
            THEN f.located_at END
    ORDER BY min(f.fix_id)
""")
# The join leaves out fixes that were erased or expired while the task was computing.
_SAVE = sa.text("""
    INSERT INTO rmstore.replayed_scene_fixes
        (replay_id, fix_id, located_at, x_m, y_m, radius_m, status)
    SELECT
        :replay_id, fix_id, f.located_at, nullif(new.x_m, 'NaN'), nullif(new.y_m, 'NaN'),
        nullif(new.radius_m, 'NaN'), new.status
    FROM unnest(
        CAST(:fix_id AS bigint[]), CAST(:x_m AS float8[]), CAST(:y_m AS float8[]),
        CAST(:radius_m AS float8[]), CAST(:status AS text[])
    ) AS new (fix_id, x_m, y_m, radius_m, status)
    JOIN rmstore.scene_fixes AS f USING (fix_id)
    ON CONFLICT DO NOTHING
""")
_COMPARISON = "SELECT * FROM scene_replays WHERE replay_id = %s ORDER BY kind"


@dataclass(frozen=True, kw_only=True)
class _Job:
    replay_id: int
    versions: tuple[tuple[MapVersion, tuple[int, ...]], ...]  # Each with its calibration ids.
    scene_calibration_id: int | None


def replay_scene(
    database: Database,
    scene: str,
    refs: Sequence[str],
    since: datetime | None,
    until: datetime | None,
    scheduler: str | None,
    progress: Progress,
) -> Replay:
    since, until = (moment and aware(moment).astimezone(UTC) for moment in (since, until))
    with database.transaction() as connection:
        asked = {"scene_id": find_scene(connection, scene), "since": since, "until": until}
        job = _find_or_begin(connection, scene, refs, asked, database.author)
        groups = connection.execute(_GROUPS, {"replay_id": job.replay_id, **asked}).all()
        if not groups:
            raise NotFoundError(
                f"Scene {scene!r} has no kept captures{' in that time' if since or until else ''}. "
                "Run `rmstore fuse`, `rmstore track` or `rmstore serve` with --keep-observations."
            )
    tasks = [
        Task("replay", f"scene {job.replay_id}/{ids[0]}", partial(_replay, job, kind, ids))
        for kind, ids in _pieces(groups)
    ]
    try:
        replayed, untrained = run_replay_tasks(database, tasks, scheduler, progress)
    finally:
        _load.cache_clear()
    return Replay(
        replay_id=job.replay_id,
        replayed=replayed,
        untrained=untrained,
        comparison=run_query(database, _COMPARISON, [job.replay_id]),
    )


def _find_or_begin(
    connection: sa.Connection, scene: str, refs: Sequence[str], asked: dict[str, Any], author: str
) -> _Job:
    """Find the replay with these models and this time window, or else record one."""
    versions = _versions(connection, scene, asked["scene_id"], refs)
    asked = asked | {
        "map_version_ids": [version.id for version, _ in versions],
        "calibration_ids": [number for _, numbers in versions for number in numbers],
        "scene_calibration_id": in_force_id(connection, asked["scene_id"]),
    }
    key = hashlib.sha256(" ".join(map(str, asked.values())).encode()).hexdigest()
    known = sa.select(scene_replays.c.id).filter_by(key=key)
    if connection.scalar(known) is None:
        new = insert(scene_replays).values(key=key, created_by=author, **asked)
        connection.execute(new.on_conflict_do_nothing())
    return _Job(
        replay_id=connection.execute(known).scalar_one(),
        versions=versions,
        scene_calibration_id=asked["scene_calibration_id"],
    )


def _versions(
    connection: sa.Connection, scene: str, scene_id: int, refs: Sequence[str]
) -> tuple[tuple[MapVersion, tuple[int, ...]], ...]:
    """The named versions, and the live versions of the other stations that have kept captures."""
    named = [resolve(connection, ref) for ref in refs]
    station_names(version.station for version, _ in named)  # Refuses a station that is given twice.
    in_scene = select_versions(connection, stations.c.scene_id == scene_id)
    for version, _ in named:
        if version.id not in {one.id for one in in_scene}:
            raise InputError(
                f"{version.ref} is in scene {version.scene!r}, not in {scene!r}. "
                "Give only versions of that scene's stations."
            )
    has_kept = sa.exists().where(
        scene_fix_parts.c.station_id == map_versions.c.station_id,
        scene_fix_parts.c.observation.is_not(None),
    )
    heard = select_versions(connection, stations.c.scene_id == scene_id, has_kept)
    live = [resolve(connection, one.station) for one in heard if one.is_live]
    by_station = {version.station_id: (version, tuple(ids)) for version, ids in live + named}
    return tuple(by_station[station_id] for station_id in sorted(by_station))


def _pieces(groups: Sequence[Any]) -> Iterator[tuple[str, list[int]]]:
    """The kind and the fix ids of each task. A track with new fixes is redone from its start."""
    for kind, fix_ids, pending_ids in groups:
        if pending_ids and kind == "fused":
            for start in range(0, len(pending_ids), FUSED_FIXES_PER_TASK):
                yield kind, pending_ids[start : start + FUSED_FIXES_PER_TASK]
        elif pending_ids:
            yield kind, fix_ids


def _replay(job: _Job, kind: str, fix_ids: list[int], database: Database) -> tuple[int, int]:
    """Run one task. Returns how many fixes it wrote, and how many it had no model for."""
    found = dict(_work_out(database, _load(database, job), kind, fix_ids)) if job.versions else {}
    columns = {
        name: [getattr(fix, name) for fix in found.values()]
        for name in ("x_m", "y_m", "radius_m", "status")
    }
    with database.transaction() as connection:
        # With this lock, an erasure runs wholly before or after the insert.
        connection.execute(
            sa.text("LOCK TABLE rmstore.replayed_scene_fixes IN SHARE ROW EXCLUSIVE MODE")
        )
        rows = {"replay_id": job.replay_id, "fix_id": list(found), **columns}
        return connection.execute(_SAVE, rows).rowcount, len(fix_ids) - len(found)


def _work_out(
    database: Database, loaded: LoadedScene, kind: str, fix_ids: list[int]
) -> Iterator[tuple[int, SceneFix]]:
    """Yield each fix id with its new fix. Only smoothing holds a whole track in memory."""
    names = {one.version.station_id: name for name, one in loaded.stations.items()}
    is_smoothed, beliefs = kind == "smoothed", None
    for together in [fix_ids] if is_smoothed else [[fix_id] for fix_id in fix_ids]:
        with database.transaction() as connection:
            kept = read_kept(connection, together, names)
        if kept is None:
            continue
        try:
            if kind == "fused":
                fixes = loaded.localizer.fuse(kept.captures, alpha=kept.alpha)
            else:
                fixes, beliefs = loaded.localizer.track(
                    kept.captures, beliefs, alpha=kept.alpha, smooth=is_smoothed
                )
        except NotTrainedError:
            continue
        yield from zip(kept.fix_ids, fixes, strict=True)


@lru_cache(maxsize=1)
def _load(database: Database, job: _Job) -> LoadedScene:
    """Load the stations. The result is cached, so a worker loads them once for all its tasks."""
    with database.transaction(snapshot=True) as connection:
        by_name = {}
        for version, calibration_ids in job.versions:
            find_again(connection, version)
            by_name[version.station] = load_version(connection, version, calibration_ids)
        loaded = with_calibration(connection, by_name)
    if loaded.scene_calibration_id != job.scene_calibration_id:
        raise ConflictError(f"The calibration of scene {loaded.scene!r} changed during the replay.")
    return loaded
