"""Positions are personal data: deleting them by age, and by device."""

from datetime import datetime

import sqlalchemy as sa

from rmstore.db import Database
from rmstore.db.tables import fixes, idempotency_keys, replayed_fixes
from rmstore.store.log.entries import aware
from rmstore.store.names import clean_name

# A key stays while its request has other fixes, which a retry would otherwise log again.
_ERASE = sa.text("""
    WITH erased AS (
        DELETE FROM rmstore.fixes WHERE device = :device RETURNING fix_id, located_at
    ), replayed AS (
        DELETE FROM rmstore.replayed_fixes WHERE fix_id IN (SELECT fix_id FROM erased)
    ), requests AS (
        DELETE FROM rmstore.idempotency_keys AS k
        WHERE EXISTS (
            SELECT FROM erased WHERE located_at = k.located_at AND fix_id = ANY(k.fix_ids)
        ) AND NOT EXISTS (
            SELECT FROM rmstore.fixes
            WHERE located_at = k.located_at AND fix_id = ANY(k.fix_ids)
                AND device IS DISTINCT FROM :device
        )
    )
    SELECT count(*) FROM erased
""")


def expire_fixes(database: Database, before: datetime, dry_run: bool) -> int:
    """Whole months are dropped, and the rest deleted. Returns how many fixes went."""
    aware(before)
    if dry_run:
        return _count(database, fixes.c.located_at < before)
    # On its own, so that the log is locked only for the moment that dropping takes.
    with database.transaction() as connection:
        dropped = connection.scalar(sa.select(sa.func.rmstore.drop_fix_partitions(before)))
    with database.transaction() as connection:
        deleted = connection.execute(fixes.delete().where(fixes.c.located_at < before)).rowcount
        for table in (replayed_fixes, idempotency_keys):
            connection.execute(table.delete().where(table.c.located_at < before))
    return dropped + deleted


def erase_device(database: Database, device: str, dry_run: bool) -> int:
    """Its fixes with their observations, truths, replays and own request keys. Returns how many."""
    device = clean_name("device", device)
    if dry_run:
        return _count(database, fixes.c.device == device)
    with database.transaction() as connection:
        return connection.execute(_ERASE, {"device": device}).scalar_one()


def _count(database: Database, condition: sa.ColumnElement[bool]) -> int:
    with database.transaction() as connection:
        return connection.execute(sa.select(sa.func.count()).where(condition)).scalar_one()
