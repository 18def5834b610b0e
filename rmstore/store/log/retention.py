"""Deleting fixes by age, by device or by station. Positions are personal data."""

from datetime import datetime, timedelta
from itertools import chain

import sqlalchemy as sa

from rmstore.db import Database
from rmstore.db.tables import (
    beliefs,
    fixes,
    idempotency_keys,
    replayed_fixes,
    replayed_scene_fixes,
    scene_fix_parts,
    scene_fixes,
)
from rmstore.store.names import clean_name
from rmstore.store.times import aware

# An idempotency key stays while its request has other fixes, which a retry would log again.
_DELETE = """
    WITH erased AS (
        DELETE FROM rmstore.{log} WHERE {condition} RETURNING fix_id, located_at
    ), {dependents}, requests AS (
        DELETE FROM rmstore.idempotency_keys AS k
        WHERE EXISTS (
            SELECT FROM erased WHERE located_at = k.located_at AND fix_id = ANY(k.fix_ids)
        ) AND NOT EXISTS (
            SELECT FROM rmstore.{log}
            WHERE located_at = k.located_at AND fix_id = ANY(k.fix_ids)
                AND ({condition}) IS NOT TRUE
        )
    )
    SELECT count(*) FROM erased
"""
_DELETE_DEPENDENT = """erased_{table} AS (
    DELETE FROM rmstore.{table} WHERE fix_id IN (SELECT fix_id FROM erased)
)"""
# Each log, and the tables whose rows go with its fixes.
_DEPENDENT = {fixes: [replayed_fixes], scene_fixes: [scene_fix_parts, replayed_scene_fixes]}
_OF_STATION = {
    fixes: "station_id = :station_id",
    scene_fixes: """fix_id IN (
        SELECT fix_id FROM rmstore.scene_fix_parts WHERE station_id = :station_id
    )""",
}


def expire_fixes(database: Database, before: datetime, dry_run: bool) -> int:
    """Delete the fixes and beliefs from before a time, dropping whole months at once.

    Returns how many fixes those were.
    """
    aware(before)
    if dry_run:
        return sum(_count(database, log.c.located_at < before) for log in _DEPENDENT)
    count = 0
    for drop in (sa.func.rmstore.drop_fix_partitions, sa.func.rmstore.drop_scene_partitions):
        # Dropping locks the whole log, so it gets a short transaction of its own.
        with database.transaction() as connection:
            count += connection.scalar(sa.select(drop(before)))
    with database.transaction() as connection:
        for log in _DEPENDENT:
            count += connection.execute(log.delete().where(log.c.located_at < before)).rowcount
        for table in (*chain(*_DEPENDENT.values()), idempotency_keys, beliefs):
            connection.execute(table.delete().where(table.c.located_at < before))
    return count


def erase_device(database: Database, device: str, dry_run: bool) -> int:
    """Delete a device's beliefs, and its fixes with all that refers to them. Counts the fixes."""
    device = clean_name("device", device)
    if dry_run:
        return sum(_count(database, log.c.device == device) for log in _DEPENDENT)
    with database.transaction() as connection:
        # This comes first. It waits for a fix that is advancing the belief, which then goes too.
        connection.execute(beliefs.delete().filter_by(device=device))
        return sum(
            _delete(connection, log, "device = :device", device=device) for log in _DEPENDENT
        )


def delete_station_fixes(
    connection: sa.Connection, station_id: int, max_age: timedelta | None = None
) -> int:
    """Delete the fixes that a station had a part in, or only the recent ones. Returns how many."""
    recent = " AND located_at >= now() - :max_age" if max_age else ""
    return sum(
        _delete(connection, log, condition + recent, station_id=station_id, max_age=max_age)
        for log, condition in _OF_STATION.items()
    )


def _delete(connection: sa.Connection, log: sa.Table, condition: str, **values: object) -> int:
    dependents = ", ".join(_DELETE_DEPENDENT.format(table=one.name) for one in _DEPENDENT[log])
    statement = _DELETE.format(log=log.name, dependents=dependents, condition=condition)
    return connection.execute(sa.text(statement), values).scalar_one()


def _count(database: Database, condition: sa.ColumnElement[bool]) -> int:
    with database.transaction() as connection:
        return connection.execute(sa.select(sa.func.count()).where(condition)).scalar_one()
