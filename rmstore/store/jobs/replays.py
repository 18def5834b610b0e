"""Locating kept observations again with another version. The log itself is only read."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import lru_cache, partial
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from localizer.errors import NotTrainedError
from localizer.inference.fix import Fixes
from localizer.progress import Progress
from rmstore.db import Database
from rmstore.db.tables import fixes, replayed_fixes, replays
from rmstore.errors import Error, NotFoundError
from rmstore.store.jobs.tasks import Task, run_tasks
from rmstore.store.log.kept_observations import unpack_observations
from rmstore.store.maps.versions import MapVersion, find_again
from rmstore.store.models.loading import LoadedVersion, load_version, resolve
from rmstore.store.reading.queries import Rows, run_query
from rmstore.store.times import aware

TASK_FIXES = 1000
_TASK_BYTES = 32 * 2**20

# The join leaves out fixes that were erased or expired while the task was computing.
_SAVE = sa.text("""
    INSERT INTO rmstore.replayed_fixes
        (replay_id, fix_id, located_at, method, x_m, y_m, radius_m, status)
    SELECT
        :replay_id, fix_id, f.located_at, new.method, nullif(new.x_m, 'NaN'),
        nullif(new.y_m, 'NaN'), nullif(new.radius_m, 'NaN'), new.status
    FROM unnest(
        CAST(:fix_id AS bigint[]), CAST(:method AS text[]), CAST(:x_m AS float8[]),
        CAST(:y_m AS float8[]), CAST(:radius_m AS float8[]), CAST(:status AS text[])
    ) AS new (fix_id, method, x_m, y_m, radius_m, status)
    JOIN rmstore.fixes AS f USING (fix_id)
    ON CONFLICT DO NOTHING
""")


@dataclass(frozen=True, kw_only=True)
class Replay:
    """The outcome of one run of a replay."""

    replay_id: int
    replayed: int  # Fixes replayed by this run. Earlier runs may have done the rest.
    untrained: int  # Fixes left out because the version has no model for their sounder.
    comparison: Rows  # From analytics.replays, or for a scene from analytics.scene_replays.


@dataclass(frozen=True, kw_only=True)
class _Job:
    replay_id: int
    version: MapVersion
    calibration_ids: tuple[int, ...]
    method: str | None
    since: datetime | None
    until: datetime | None

    @property
    def kept(self) -> list[Any]:
        """The SQL conditions for the logged fixes that this replay covers."""
        return [
            fixes.c.station_id == self.version.station_id,
            fixes.c.observation.is_not(None),
            *([fixes.c.located_at >= self.since] if self.since else []),
            *([fixes.c.located_at < self.until] if self.until else []),
        ]

    @property
    def pending(self) -> list[Any]:
        """The SQL conditions for those of them that have not been replayed yet."""
        done = replayed_fixes.select().filter_by(replay_id=self.replay_id, fix_id=fixes.c.fix_id)
        return [*self.kept, ~done.exists()]


def replay(
    database: Database,
    ref: str,
    method: str | None,
    since: datetime | None,
    until: datetime | None,
    scheduler: str | None,
    progress: Progress,
) -> Replay:
    since, until = (moment and aware(moment).astimezone(UTC) for moment in (since, until))
    with database.transaction() as connection:
        job = _find_or_begin(connection, ref, method, since, until, database.author)
        tasks = [
            Task("replay", f"{job.replay_id}/{first}/{last}", partial(_replay, job, first, last))
            for first, last in _ranges(connection, job)
        ]
    try:
        replayed, untrained = run_replay_tasks(database, tasks, scheduler, progress)
    finally:
        _load.cache_clear()
    compared = "SELECT * FROM replays WHERE replay_id = %s ORDER BY original_version"
    return Replay(
        replay_id=job.replay_id,
        replayed=replayed,
        untrained=untrained,
        comparison=run_query(database, compared, [job.replay_id]),
    )


def run_replay_tasks(
    database: Database,
    tasks: Sequence[Task[tuple[int, int]]],
    scheduler: str | None,
    progress: Progress,
) -> tuple[int, int]:
    """Returns how many fixes the tasks wrote in all, and how many they had no model for."""
    results = run_tasks(database, tasks, scheduler, progress, "Replaying")
    if failures := [one for one in results if isinstance(one, Error)]:
        raise type(failures[0])(
            f"{len(failures)} of {len(tasks)} tasks failed. What the others did is kept, and the "
            f"same command resumes. The first error: {failures[0]}"
        )
    counts = [one for one in results if not isinstance(one, Error)]
    return sum(replayed for replayed, _ in counts), sum(untrained for _, untrained in counts)


def _find_or_begin(
    connection: sa.Connection,
    ref: str,
    method: str | None,
    since: datetime | None,
    until: datetime | None,
    author: str,
) -> _Job:
    """Find the replay with these models, this method and this time window, or else record one."""
    version, calibration_ids = resolve(connection, ref)
    asked: dict[str, Any] = {"method": method, "since": since, "until": until}
    job = _Job(replay_id=0, version=version, calibration_ids=tuple(calibration_ids), **asked)
    _require_something_to_do(connection, job)
    asked |= {"map_version_id": version.id, "calibration_ids": calibration_ids}
    key = hashlib.sha256(" ".join(map(str, asked.values())).encode()).hexdigest()
    known = sa.select(replays.c.id).filter_by(key=key)
    if connection.scalar(known) is None:
        new = insert(replays).values(key=key, created_by=author, **asked)
        connection.execute(new.on_conflict_do_nothing())
    return replace(job, replay_id=connection.execute(known).scalar_one())


def _require_something_to_do(connection: sa.Connection, job: _Job) -> None:
    query = sa.text("SELECT method FROM analytics.models WHERE calibration_id = ANY(:ids)")
    methods = set(connection.scalars(query, {"ids": list(job.calibration_ids)}))
    if not methods or job.method not in (None, *methods):
        raise NotTrainedError(f"{job.version.ref} has no {job.method or 'trained'} model.")
    if not connection.scalar(sa.select(sa.exists().where(*job.kept))):
        raise NotFoundError(
            f"Station {job.version.station!r} has no kept observations"
            f"{' in that time' if job.since or job.until else ''}. "
            "Run `rmstore locate` or `rmstore serve` with --keep-observations."
        )


def _ranges(connection: sa.Connection, job: _Job) -> Sequence[Any]:
    """Divide the pending fixes into tasks, and return the first and last fix id of each."""
    weight = sa.func.greatest(sa.func.length(fixes.c.observation), _TASK_BYTES // TASK_FIXES + 1)
    before = sa.func.sum(weight).over(order_by=fixes.c.fix_id) - weight
    shares = sa.select(fixes.c.fix_id, (before // _TASK_BYTES).label("task")).where(*job.pending)
    fix_id, task = shares.subquery().c
    ends = sa.select(sa.func.min(fix_id), sa.func.max(fix_id))
    return connection.execute(ends.group_by(task).order_by(task)).all()


def _replay(job: _Job, first_fix_id: int, last_fix_id: int, database: Database) -> tuple[int, int]:
    """Run one task. Returns how many fixes it wrote, and how many it had no model for."""
    query = sa.select(*fixes.c["fix_id", "alpha", "observation"]).order_by(fixes.c.fix_id)
    with database.transaction() as connection:
        in_range = fixes.c.fix_id.between(first_fix_id, last_fix_id)
        rows = connection.execute(query.where(in_range, *job.pending)).all()
    loaded = _load(database, job.version, job.calibration_ids)
    columns: dict[str, list[Any]] = defaultdict(list)
    for fix_ids, found in _locate(loaded, job.method, rows):
        columns["fix_id"] += fix_ids
        columns["method"] += [found.method] * len(found)
        for name in ("x_m", "y_m", "radius_m", "status"):
            columns[name] += getattr(found, name).tolist()
    if not columns:
        return 0, len(rows)
    with database.transaction() as connection:
        # With this lock, an erasure runs wholly before or after the insert. Otherwise it could miss
        # the new rows.
        connection.execute(sa.text("LOCK TABLE rmstore.replayed_fixes IN SHARE ROW EXCLUSIVE MODE"))
        written = connection.execute(_SAVE, {"replay_id": job.replay_id, **columns}).rowcount
    return written, len(rows) - len(columns["fix_id"])


def _locate(
    loaded: LoadedVersion, method: str | None, rows: Sequence[Any]
) -> Iterator[tuple[list[int], Fixes]]:
    """Locate the rows' observations, each at its original alpha so that radii can be compared."""
    by_alpha = defaultdict(list)
    for row in rows:
        by_alpha[row.alpha].append(row)
    for alpha, alike in by_alpha.items():
        for places, observations in unpack_observations(row.observation for row in alike):
            try:
                found = loaded.localizer.locate_all(observations, alpha=alpha, method=method)
            except NotTrainedError:
                continue
            yield [alike[place].fix_id for place in places], found


@lru_cache(maxsize=1)
def _load(
    database: Database, version: MapVersion, calibration_ids: tuple[int, ...]
) -> LoadedVersion:
    """Load the version. The result is cached, so a worker loads it once for all its tasks."""
    with database.transaction(snapshot=True) as connection:
        find_again(connection, version)
        return load_version(connection, version, calibration_ids)
