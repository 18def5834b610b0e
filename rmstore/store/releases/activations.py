"""Changing which version is live, by promoting and rolling back."""

import shlex
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from localizer.progress import Progress
from rmstore.db import Database
from rmstore.db.locks import Lock, hold
from rmstore.db.tables import activation_pins, activations, calibrations, map_versions
from rmstore.errors import ConflictError, InputError
from rmstore.store.maps.versions import (
    MapVersion,
    find_station,
    find_whole_version,
    select_versions,
)
from rmstore.store.models.model_storage import (
    load_trained,
    newest_calibration_ids,
    pinned_calibration_ids,
)
from rmstore.store.names import Ref, clean_text

CHANNEL = "rmstore_activations"  # Notified with the station's name when an activation commits.
_ATTEMPTS = 10


@dataclass(frozen=True, kw_only=True)
class Activation:
    """One step of a station's history."""

    station: str
    version: int
    step: int
    action: str
    forced: bool
    evidence: str
    note: str
    created_at: datetime
    created_by: str


def promote(database: Database, ref: str, force: bool, note: str, progress: Progress) -> Activation:
    """Make a version live, after checking it against the one that is live now.

    The check is slow, so it runs without a lock. If the live version changes meanwhile, the check
    is repeated against the new one.
    """
    clean_text("note", note)
    if Ref.parse(ref).version is None:
        raise InputError(
            f"Say which version to promote, as {ref}@V. `rmstore versions` lists them."
        )
    for _ in range(_ATTEMPTS):
        with database.transaction(snapshot=True) as connection:
            version = find_whole_version(connection, ref)
            pins = _promotable_calibrations(connection, version)
            live = _live(connection, version.station_id)
            live_pins = _pins(connection, live) if live else []
            if live_pins == pins:
                warnings.warn(f"{version.ref} is live already with these models.", stacklevel=3)
                return _record(version, live)
            was_measured = _is_measured(connection, live_pins)
            loses_measured = was_measured and not _is_measured(connection, pins)
        evidence = _evidence(database, version, pins, force, progress) if live else "First release."
        if loses_measured:
            _warn_of_no_measured_calibration(version)
        with database.transaction() as connection:
            hold(connection, Lock.RELEASES, version.station_id)
            find_whole_version(connection, ref)
            latest = _live(connection, version.station_id)
            if force or latest == live:
                row = {"action": "promote", "forced": force, "evidence": evidence, "note": note}
                row |= {"fallback_step": latest and latest.step, "created_by": database.author}
                return _activate(connection, version, pins, latest, row)
    raise ConflictError(
        f"The live version of {version.station!r} kept changing during the check. Try again."
    )


def rollback(database: Database, station: str, note: str) -> Activation:
    """Undo the latest promotion that has not been undone. Doing it again goes further back."""
    clean_text("note", note)
    with database.transaction() as connection:
        station_id = find_station(connection, station)
        hold(connection, Lock.RELEASES, station_id)
        find_station(connection, station)  # It may have been removed during the wait.
        live = _live(connection, station_id)
        if live is None or (target := _fallback(connection, live)) is None:
            raise ConflictError(
                f"Station {station!r} has no earlier release to go back to. "
                "Promote the version that you want; `rmstore versions` lists them."
            )
        (version,) = select_versions(connection, map_versions.c.id == target.map_version_id)
        find_whole_version(connection, version.ref)
        pins = _pins(connection, target)
        load_trained(connection, [version], pins)  # A corrupt model must not go live.
        row = {"action": "rollback", "forced": False, "note": note}
        row["evidence"] = f"Restores map, models and calibration of history step {target.step}."
        row |= {"fallback_step": target.fallback_step, "created_by": database.author}
        return _activate(connection, version, pins, live, row)


def live_activation_ids(database: Database) -> dict[str, int]:
    """Return each station's live activation id. A later release has a higher one."""
    query = sa.text(
        "SELECT s.name, live.id FROM rmstore.live_activations AS live "
        "JOIN rmstore.stations AS s ON s.id = live.station_id"
    )
    with database.transaction() as connection:
        return {row.name: row.id for row in connection.execute(query)}


def needed_version_ids(connection: sa.Connection, station_id: int) -> set[int]:
    """Return the ids of the live version and of the one that a rollback would restore."""
    live = _live(connection, station_id)
    return {one.map_version_id for one in (live, live and _fallback(connection, live)) if one}


def _promotable_calibrations(connection: sa.Connection, version: MapVersion) -> list[int]:
    if not (calibration_ids := newest_calibration_ids(connection, version)):
        raise ConflictError(
            f"{version.ref} is not trained, so it could locate nothing. "
            f"Run `rmstore train {shlex.quote(version.ref)}` first."
        )
    load_trained(connection, [version], calibration_ids)  # A corrupt model must not go live.
    return calibration_ids


def _evidence(
    database: Database, version: MapVersion, pins: list[int], force: bool, progress: Progress
) -> str:
    if force:
        return "Not checked."
    from rmstore.store.releases.promotion_check import check_candidate

    return check_candidate(database, version, pins, progress)


def _is_measured(connection: sa.Connection, calibration_ids: list[int]) -> bool:
    measured = sa.exists().where(
        calibrations.c.id.in_(calibration_ids), calibrations.c.basis == "measured"
    )
    return bool(connection.scalar(sa.select(measured)))


def _warn_of_no_measured_calibration(version: MapVersion) -> None:
    warnings.warn(
        f"The release that {version.ref} replaces was calibrated on captures, and {version.ref} is "
        "not. So its radii are simulated, and the station's ports, pointing and delay are not "
        f"corrected. Run `rmstore calibrate {shlex.quote(version.ref)} FILE` and promote it again.",
        stacklevel=4,
    )


def _live(connection: sa.Connection, station_id: int) -> Any:
    newest_first = activations.select().order_by(activations.c.step.desc()).limit(1)
    return connection.execute(newest_first.filter_by(station_id=station_id)).first()


def _fallback(connection: sa.Connection, live: Any) -> Any:
    query = activations.select().filter_by(station_id=live.station_id, step=live.fallback_step)
    return connection.execute(query).first()


def _pins(connection: sa.Connection, activation: Any) -> list[int]:
    return pinned_calibration_ids(connection, [activation.id])[activation.id]


def _activate(
    connection: sa.Connection,
    version: MapVersion,
    pins: Sequence[int],
    replaced: Any,
    row: dict[str, Any],
) -> Activation:
    new = activations.insert().values(
        station_id=version.station_id,
        step=replaced.step + 1 if replaced else 1,
        map_version_id=version.id,
        **row,
    )
    activation = connection.execute(new.returning(activations)).one()
    pinned = activation_pins.insert().values(activation_id=activation.id, map_version_id=version.id)
    connection.execute(pinned, [{"calibration_id": pin} for pin in pins])
    return _record(version, activation)


def _record(version: MapVersion, row: Any) -> Activation:
    own = {k: v for k, v in row._asdict().items() if k in Activation.__annotations__}
    return Activation(station=version.station, version=version.version, **own)
