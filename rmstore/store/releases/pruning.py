"""Freeing the bulk data of versions that are no longer needed."""

import sqlalchemy as sa

from rmstore.db import Database, tables
from rmstore.db.locks import Lock, hold
from rmstore.db.tables import map_versions
from rmstore.errors import ConflictError, InputError
from rmstore.store.maps.versions import (
    MapVersion,
    find_station,
    find_whole_version,
    select_versions,
)
from rmstore.store.names import Ref
from rmstore.store.releases.activations import needed_version_ids


def prune(database: Database, ref: str | None, keep: int, dry_run: bool) -> list[MapVersion]:
    """Free one `STATION@V`, or the old versions of `STATION`, or those of every station."""
    if keep < 0:
        raise InputError(f"Cannot keep {keep} versions. Give a number of zero or more.")
    wanted = None if ref is None else Ref.parse(ref)
    with database.transaction() as connection:
        if wanted is None:
            in_use = sa.select(tables.stations.c.id).filter_by(removed_at=None)
            station_ids = list(connection.scalars(in_use))
        else:
            station_ids = [find_station(connection, wanted.station)]
    pruned = []
    for station_id in station_ids:
        with database.transaction() as connection:
            hold(connection, Lock.RELEASES, station_id)
            for version in _prunable(connection, station_id, wanted, keep):
                if not dry_run:
                    free_version(connection, version)
                pruned.append(version)
    return pruned


def _prunable(
    connection: sa.Connection, station_id: int, wanted: Ref | None, keep: int
) -> list[MapVersion]:
    needed = needed_version_ids(connection, station_id)
    if wanted and wanted.version is not None:
        version = find_whole_version(connection, str(wanted))
        if version.id in needed:
            role = "live" if version.is_live else "what a rollback would restore"
            raise ConflictError(f"{version.ref} is {role}, so it cannot be pruned.")
        return [version]
    versions = select_versions(connection, map_versions.c.station_id == station_id)
    live_number = next((one.version for one in versions if one.is_live), 0)
    return [
        one
        for one in versions[: max(len(versions) - keep, 0)]
        if one.version < live_number and one.id not in needed and not one.pruned_at
    ]


def free_version(connection: sa.Connection, version: MapVersion) -> None:
    """Delete a version's map, weights and scores. The rows that log and history refer to stay."""
    now = sa.func.clock_timestamp()
    connection.execute(map_versions.update().filter_by(id=version.id).values(pruned_at=now))
    for table in (tables.atoms, tables.cells, tables.map_arrays):
        connection.execute(table.delete().filter_by(map_version_id=version.id))
    its_calibrations = sa.select(tables.calibrations.c.id).filter_by(map_version_id=version.id)
    sets = tables.calibration_sets
    connection.execute(sets.delete().where(sets.c.calibration_id.in_(its_calibrations)))
    its_models = tables.models.update().filter_by(map_version_id=version.id)
    connection.execute(its_models.values(weights=None))
