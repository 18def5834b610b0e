"""Removing a station.

Its maps and models are deleted as in pruning. Its row stays, marked as removed and under another
name. So the history still says what was live when, fixes that are kept still say what produced
them, and a new station of the same name is never mixed up with it.
"""

from dataclasses import dataclass
from datetime import timedelta
from itertools import count
from typing import Literal

import sqlalchemy as sa

from rmstore.db import Database
from rmstore.db.locks import hold_off_log_writers
from rmstore.db.tables import fixes, map_versions, scene_fix_parts, stations
from rmstore.errors import ConflictError, InputError
from rmstore.store.log.retention import delete_station_fixes
from rmstore.store.maps.versions import select_versions
from rmstore.store.names import MAX_NAME_LENGTH
from rmstore.store.releases.pruning import free_version
from rmstore.store.stations.changes import lock_station, record_change

FixesChoice = Literal["keep", "delete"] | None

# A fix carries the time at which its transaction began, which is never longer ago than this.
_LONGEST_COMMIT = timedelta(hours=1)


@dataclass(frozen=True, kw_only=True)
class Removal:
    """What removing a station did, or would do."""

    station: str
    former_name: str  # Under which the history and the kept fixes list it from now on.
    versions: int
    live_version: int | None
    fixes: int  # How many were kept or deleted.


def remove_station(
    database: Database, name: str, logged_fixes: FixesChoice, note: str, dry_run: bool
) -> Removal:
    if logged_fixes not in (None, "keep", "delete"):
        raise InputError(f"Cannot {logged_fixes!r} a station's fixes. Give 'keep' or 'delete'.")
    with database.transaction() as connection:
        station = lock_station(connection, name)
        versions = select_versions(connection, map_versions.c.station_id == station.id)
        removal = Removal(
            station=station.name,
            former_name=_former_name(connection, station.name),
            versions=len(versions),
            live_version=next((one.version for one in versions if one.is_live), None),
            fixes=_count_fixes(connection, station, logged_fixes),
        )
        if dry_run:
            return removal
        for version in versions:
            if not version.pruned_at:
                free_version(connection, version)
        deleted = delete_station_fixes(connection, station.id) if logged_fixes == "delete" else 0
        # The log was open during the slow work above. Close it briefly, and see to what arrived.
        hold_off_log_writers(connection)
        if logged_fixes == "delete":
            deleted += delete_station_fixes(connection, station.id, _LONGEST_COMMIT)
        elif logged_fixes is None:
            _count_fixes(connection, station, logged_fixes)
        change = stations.update().filter_by(id=station.id)
        now = sa.func.clock_timestamp()
        connection.execute(change.values(name=removal.former_name, removed_at=now))
        changed = {"new_name": removal.former_name, "deleted_fixes": deleted}
        record_change(connection, station, "remove", note, database.author, **changed)
    return removal


def _count_fixes(connection: sa.Connection, station: sa.Row, logged_fixes: FixesChoice) -> int:
    """Count the station's fixes, and refuse if it has any and nobody said what to do with them."""
    total = sum(
        connection.execute(
            sa.select(sa.func.count()).where(table.c.station_id == station.id)
        ).scalar_one()
        for table in (fixes, scene_fix_parts)
    )
    if total and logged_fixes is None:
        raise ConflictError(
            f"Station {station.name!r} has {total:,} logged {'fix' if total == 1 else 'fixes'}. "
            "Say what becomes of them, with --keep-fixes or --delete-fixes."
        )
    return total


def _former_name(connection: sa.Connection, name: str) -> str:
    """Find the first free one of "NAME (removed)", "NAME (removed 2)" and so on."""
    suffixes = (" (removed)" if number == 1 else f" (removed {number})" for number in count(1))
    names = (name[: MAX_NAME_LENGTH - len(suffix)] + suffix for suffix in suffixes)
    lookup = sa.select(stations.c.id)
    return next(one for one in names if not connection.scalar(lookup.filter_by(name=one)))
