"""Deleting fixes by age, by device or by station. Positions are personal data."""

from datetime import datetime, timedelta

import sqlalchemy as sa

from rmstore.db import Database
from rmstore.db.tables import fixes, idempotency_keys, replayed_fixes
from rmstore.store.names import clean_name
from rmstore.store.times import aware

# An idempotency key stays while its request has other fixes, which a retry would log again.
_DELETE = """
    WITH erased AS (
        DELETE FROM rmstore.fixes WHERE {condition} RETURNING fix_id, located_at
    ), replayed AS (
        DELETE FROM rmstore.replayed_fixes WHERE fix_id IN (SELECT fix_id FROM erased)
    ), requests AS (
        DELETE FROM rmstore.idempotency_keys AS k
        WHERE EXISTS (
            SELECT FROM erased WHERE located_at = k.located_at AND fix_id = ANY(k.fix_ids)
        ) AND NOT EXISTS (
            SELECT FROM rmstore.fixes
            WHERE located_at = k.located_at AND fix_id = ANY(k.fix_ids)
                AND ({condition}) IS NOT TRUE
        )
    )
    SELECT count(*) FROM erased
"""
_ERASE = sa.text(_DELETE.format(condition="device = :device"))
_OF_STATION = "station_id = :station_id"


def expire_fixes(database: Database, before: datetime, dry_run: bool) -> int:
    """Delete the fixes logged before a time, dropping whole months at once. Returns how many."""
    aware(before)
    if dry_run:
        return _count(database, fixes.c.located_at < before)
    # Dropping locks the whole log, so it gets a short transaction of its own.
    with database.transaction() as connection:
        dropped = connection.scalar(sa.select(sa.func.rmstore.drop_fix_partitions(before)))
    with database.transaction() as connection:
        deleted = connection.execute(fixes.delete().where(fixes.c.located_at < before)).rowcount
        for table in (replayed_fixes, idempotency_keys):
            connection.execute(table.delete().where(table.c.located_at < before))
    return dropped + deleted


def erase_device(database: Database, device: str, dry_run: bool) -> int:
    """Delete a device's fixes with their replays and idempotency keys. Returns how many fixes."""
    device = clean_name("device", device)
    if dry_run:
        return _count(database, fixes.c.device == device)
    with database.transaction() as connection:
        return connection.execute(_ERASE, {"device": device}).scalar_one()


def delete_station_fixes(
    connection: sa.Connection, station_id: int, max_age: timedelta | None = None
) -> int:
    """Delete a station's fixes, or only its recent ones, as `erase_device` does a device's."""
    condition = _OF_STATION + (" AND located_at >= now() - :max_age" if max_age else "")
    statement = sa.text(_DELETE.format(condition=condition))
    values = {"station_id": station_id, "max_age": max_age}
    return connection.execute(statement, values).scalar_one()


def _count(database: Database, condition: sa.ColumnElement[bool]) -> int:
    with database.transaction() as connection:
        return connection.execute(sa.select(sa.func.count()).where(condition)).scalar_one()
