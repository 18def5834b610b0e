"""Appending to the fix log: any number of requests in one transaction."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import fields
from datetime import datetime
from itertools import groupby
from typing import Any

import numpy as np
import sqlalchemy as sa

from localizer.arrays import Ints, offsets_of
from localizer.inference.fix import Fix, Fixes
from rmstore.db import Database, tables
from rmstore.db.bulk import Columns, copy_rows, instant
from rmstore.errors import ConflictError, InputError, NotFoundError
from rmstore.store.log.entries import MAX_COORDINATE_M, LogEntry, LoggedFixes
from rmstore.store.maps.georeference import georeference_of

_PARTITION_CHECK_S = 60.0
_FIX_FIELDS = [field.name for field in fields(Fix)]

_ADD_PARTITIONS = sa.text(
    "SELECT rmstore.add_fix_partition(now()), rmstore.add_fix_partition(now() + interval '28 days')"
)
_RESERVE = sa.text("""
    SELECT
        now() AS located_at,
        string_agg(int8send(nextval('rmstore.fix_ids')), '') AS fix_ids
    FROM generate_series(1, CAST(:count AS integer))
""")
_STATIONS = sa.text("""
    SELECT s.id, s.name, sc.name AS scene, sc.crs, sc.origin_latitude_deg, sc.origin_longitude_deg
    FROM rmstore.stations AS s JOIN rmstore.scenes AS sc ON sc.id = s.scene_id
    WHERE s.id = ANY(:station_ids) AND s.removed_at IS NULL
""")
# Keys are inserted in sorted order, so that two writers with the same keys cannot deadlock.
_CLAIM_KEYS = sa.text("""
    INSERT INTO rmstore.idempotency_keys (key, request_sha256, located_at, fix_ids)
    SELECT key, digest, now(), CAST(fix_ids AS bigint[])
    FROM unnest(CAST(:keys AS text[]), CAST(:digests AS text[]), CAST(:fix_ids AS text[]))
        AS claim (key, digest, fix_ids)
    ORDER BY key ON CONFLICT DO NOTHING RETURNING key
""")
_FIRST_ANSWER = sa.text("""
    SELECT k.request_sha256, f.*
    FROM rmstore.idempotency_keys AS k, LATERAL (
        SELECT * FROM analytics.fixes WHERE fix_id = ANY(k.fix_ids) AND located_at = k.located_at
    ) AS f
    WHERE k.key = :key ORDER BY f.fix_id
""")


class FixLog:
    """The writer of the log. It is safe to share between threads."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._check_partitions_at_s = -np.inf

    def append(self, entries: Sequence[LogEntry]) -> list[LoggedFixes | ConflictError]:
        """Log the entries in one transaction, and return one result for each.

        An entry whose idempotency key was logged before is not written again. Its result is the
        first answer, or a ConflictError if the key belongs to another request or some of its fixes
        have been erased. Neither affects the other entries.
        """
        if not entries:
            return []
        self._keep_partitions_ahead()
        with self._database.transaction() as connection:
            # This lock is taken before the stations are read. So no station can be removed, moved
            # or georeferenced between that read and the write.
            connection.execute(sa.text("LOCK TABLE ONLY rmstore.fixes IN ROW EXCLUSIVE MODE"))
            answers = _answers(connection, entries)
            new = _claim(connection, entries, answers)
            pairs = [(entries[place], answers[place]) for place in sorted(new)]
            copy_rows(connection, tables.fixes, _batches(pairs))
            return [
                answers[place] if place in new else _first_answer(connection, entry)
                for place, entry in enumerate(entries)
            ]

    def _keep_partitions_ahead(self) -> None:
        """Once a minute, add the partitions for today and for 28 days ahead if they are missing.

        If that fails, fixes go to the default partition, so none is lost.
        """
        if time.monotonic() < self._check_partitions_at_s:
            return
        self._check_partitions_at_s = time.monotonic() + _PARTITION_CHECK_S
        with self._database.transaction() as connection:
            connection.execute(_ADD_PARTITIONS)


def report_true_position(database: Database, fix_id: int, x_m: float, y_m: float) -> None:
    if not (abs(x_m) < MAX_COORDINATE_M and abs(y_m) < MAX_COORDINATE_M):
        raise InputError(f"({x_m}, {y_m}) is no position. Give metres in the scene's frame.")
    changes = (
        log.update().filter_by(fix_id=fix_id).values(true_x_m=x_m, true_y_m=y_m)
        for log in (tables.fixes, tables.scene_fixes)
    )
    with database.transaction() as connection:
        if not 0 < fix_id < 2**63 or not any(
            connection.execute(change).rowcount for change in changes
        ):
            raise NotFoundError(f"There is no fix {fix_id}. It may have expired or been erased.")


def _answers(connection: sa.Connection, entries: Sequence[LogEntry]) -> list[LoggedFixes]:
    """Give each entry its fix ids, its time, and its latitudes and longitudes."""
    offsets = offsets_of(np.array([len(entry.fixes) for entry in entries]))
    reserved = connection.execute(_RESERVE, {"count": int(offsets[-1])}).one()
    fix_ids = np.split(
        np.sort(np.frombuffer(reserved.fix_ids, ">i8").astype(np.int64)), offsets[1:-1]
    )
    station_ids = list({entry.version.station_id for entry in entries})
    stations = {row.id: row for row in connection.execute(_STATIONS, {"station_ids": station_ids})}
    return [
        _answer(entry, fix_id, reserved.located_at, stations.get(entry.version.station_id))
        for entry, fix_id in zip(entries, fix_ids, strict=True)
    ]


def _answer(entry: LogEntry, fix_id: Ints, located_at: datetime, station: Any) -> LoggedFixes:
    """`station` is as it is now. It may have changed since the entry's version was loaded."""
    if station is None:
        raise NotFoundError(
            f"Station {entry.version.station!r} has been removed, so these fixes were not logged."
        )
    latitude_deg = longitude_deg = np.full(len(fix_id), np.nan)
    if georeference := georeference_of(station):
        latitude_deg, longitude_deg = georeference.to_globe(entry.fixes.x_m, entry.fixes.y_m)
    return LoggedFixes(
        fixes=entry.fixes,
        fix_id=fix_id,
        located_at=located_at,
        scene=station.scene,
        station=station.name,
        version=entry.version.version,
        latitude_deg=latitude_deg,
        longitude_deg=longitude_deg,
    )


def _claim(
    connection: sa.Connection, entries: Sequence[LogEntry], answers: Sequence[LoggedFixes]
) -> set[int]:
    """Store the entries' idempotency keys, and return the indices of the entries to write.

    Those are the entries without a key, and the first entry with each new key.
    """
    new: set[int] = set()
    first: dict[str, tuple[int, str]] = {}
    for place, entry in enumerate(entries):
        if entry.idempotency is None:
            new.add(place)
        else:
            first.setdefault(entry.idempotency.key, (place, entry.idempotency.request_sha256))
    if first:
        claims = {
            "keys": list(first),
            "digests": [digest for _, digest in first.values()],
            "fix_ids": [
                "{" + ",".join(map(str, answers[place].fix_id.tolist())) + "}"
                for place, _ in first.values()
            ],
        }
        new.update(first[key][0] for key in connection.scalars(_CLAIM_KEYS, claims))
    return new


def _first_answer(connection: sa.Connection, entry: LogEntry) -> LoggedFixes | ConflictError:
    """Read from the log what was answered when the entry's idempotency key was first used."""
    assert entry.idempotency is not None
    rows = connection.execute(_FIRST_ANSWER, {"key": entry.idempotency.key}).all()
    if not rows or rows[0].request_sha256 != entry.idempotency.request_sha256:
        return ConflictError(
            "This idempotency key was used for another request. Give each request its own."
        )
    if len(rows) < len(entry.fixes):
        return ConflictError(
            "This request is logged already, and some of its fixes have been erased since. "
            "Do not send it again; `rmstore fixes` lists the others."
        )

    def column(name: str, missing: float = np.nan) -> Any:
        return np.array([missing if (v := getattr(row, name)) is None else v for row in rows])

    per_fix = {name: column(name) for name in _FIX_FIELDS}
    per_fix |= {"cell": column("cell", -1), "reason": tuple(row.reason or "" for row in rows)}
    shared = {"method": rows[0].method, "alpha": rows[0].alpha}
    return LoggedFixes(
        fixes=Fixes(**per_fix | shared),
        **{name: column(name) for name in ("fix_id", "latitude_deg", "longitude_deg")},
        **{name: getattr(rows[0], name) for name in ("located_at", "scene", "station", "version")},
        repeated=True,
    )


def _batches(pairs: Sequence[tuple[LogEntry, LoggedFixes]]) -> Iterator[Columns]:
    """Join the entries into few batches for COPY: one for each size of kept observation."""

    def width(pair: tuple[LogEntry, LoggedFixes]) -> int:
        return 0 if pair[0].observations is None else pair[0].observations.shape[1]

    for _, group in groupby(sorted(pairs, key=width), key=width):
        entries, answers = zip(*group, strict=True)
        counts = [len(answer) for answer in answers]
        shared = [_per_entry(entry) for entry in entries]
        own = [_per_fix(entry, answer) for entry, answer in zip(entries, answers, strict=True)]
        batch: dict[str, Any] = {"located_at": instant(answers[0].located_at), "observation": None}
        batch |= {name: np.repeat([one[name] for one in shared], counts) for name in shared[0]}
        batch |= {name: np.concatenate([one[name] for one in own]) for name in own[0]}
        yield batch | {"cell": np.ma.masked_less(batch["cell"], 0)}


def _per_entry(entry: LogEntry) -> Columns:
    return {
        "station_id": entry.version.station_id,
        "map_version_id": entry.version.id,
        "calibration_id": entry.calibration_id,
        "method": entry.fixes.method,
        "alpha": entry.fixes.alpha,
        "latency_s": entry.latency_s,
    }


def _per_fix(entry: LogEntry, answer: LoggedFixes) -> Columns:
    return {
        **{k: v for k, v in vars(entry.fixes).items() if isinstance(v, np.ndarray)},
        "reason": np.array(entry.fixes.reason, str),
        "fix_id": answer.fix_id,
        "latitude_deg": answer.latitude_deg,
        "longitude_deg": answer.longitude_deg,
        "device": entry.device,
        "captured_at": entry.captured_at,
        "true_x_m": entry.true_xy_m[:, 0],
        "true_y_m": entry.true_xy_m[:, 1],
        **({} if entry.observations is None else {"observation": entry.observations}),
    }
