"""Saving, loading and rolling back the calibrations of a scene's radii."""

from __future__ import annotations

import shlex
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import safetensors.numpy
import sqlalchemy as sa

from rmstore.db import Database
from rmstore.db.locks import Lock, hold
from rmstore.db.tables import scene_activations, scene_calibration_stations, scene_calibrations
from rmstore.errors import ConflictError
from rmstore.store.maps.scenes import find_scene
from rmstore.store.models.loading import LoadedVersion
from rmstore.store.names import clean_text

if TYPE_CHECKING:  # Importing the filter would slow down the commands that only list.
    from localizer.scenes.calibration.records import SceneCalibration, StationDelay

_PER_FIX = ("score", "error_m")


@dataclass(frozen=True, kw_only=True, eq=False)
class SceneActivation:
    """One step in a scene's history, with the calibration that it put in force."""

    scene: str
    step: int
    scene_calibration_id: int
    calibration: SceneCalibration  # Its delays are only there if this step fitted them.


def in_force_id(connection: sa.Connection, scene_id: int) -> int | None:
    """Return the id of the scene's calibration that is in force, if it has one."""
    steps = sa.select(scene_activations.c.scene_calibration_id).filter_by(scene_id=scene_id)
    return connection.scalar(steps.order_by(scene_activations.c.step.desc()).limit(1))


def load_calibration(connection: sa.Connection, scene: str, stored_id: int) -> SceneCalibration:
    """Load a calibration without its delays, which `current_delays` finds."""
    from localizer.scenes.calibration.records import SceneCalibration, SceneSet, Situation
    from localizer.scenes.filter.motion import ClockModel

    row = connection.execute(scene_calibrations.select().filter_by(id=stored_id)).one()
    unknown = row.clock.keys() - {field.name for field in fields(ClockModel)}
    if row.format_version > SceneCalibration().format_version or unknown:
        raise ConflictError(
            f"A newer rmstore wrote the calibration of scene {scene!r}. Install that release, or "
            f"run `rmstore scene train {shlex.quote(scene)}` with this one."
        )
    arrays = safetensors.numpy.load(row.scores)
    sets = tuple(
        SceneSet(
            situation=Situation(**one["situation"]),
            basis=one["basis"],
            devices=one["devices"],
            **{name: arrays[f"{place}.{name}"] for name in _PER_FIX},
        )
        for place, one in enumerate(row.sets)
    )
    return SceneCalibration(
        sets=sets, clock=ClockModel(**row.clock), format_version=row.format_version
    )


def current_delays(
    connection: sa.Connection, stored_id: int, stations: Mapping[str, LoadedVersion]
) -> tuple[dict[str, StationDelay], list[str]]:
    """Return the fitted delays that still hold, and the stations that it was not made for."""
    from localizer.scenes.calibration.records import StationDelay

    query = scene_calibration_stations.select().filter_by(scene_calibration_id=stored_id)
    version_ids = [one.version.id for one in stations.values()]
    named = query.where(scene_calibration_stations.c.map_version_id.in_(version_ids))
    made_for = {row.map_version_id: row for row in connection.execute(named)}
    delays, outdated = {}, []
    for name, loaded in stations.items():
        row = made_for.get(loaded.version.id)
        if row is None or row.calibration_ids != fusable_ids(loaded):
            outdated.append(name)
        elif row.delay_offset_s is not None:
            delays[name] = StationDelay(offset_s=row.delay_offset_s, sigma_s=row.delay_sigma_s)
    return delays, outdated


def fusable_ids(loaded: LoadedVersion) -> list[int]:
    """List the calibration ids of the version's likelihood models for CSI."""
    return sorted(
        calibration_id
        for calibration_id, one in loaded.trained.items()
        if (one.method, one.sounder.kind) == ("likelihood", "csi")
    )


def save_calibration(
    database: Database,
    calibration: SceneCalibration,
    made_for: Collection[LoadedVersion],
    action: str,
    note: str,
) -> SceneActivation:
    """Store a calibration for these versions, which are of one scene, and put it in force."""
    scene = next(iter(made_for)).version.scene
    with database.transaction() as connection:
        scene_id = find_scene(connection, scene)
        hold(connection, Lock.SCENE_CALIBRATIONS, scene_id)
        new = scene_calibrations.insert().values(
            scene_id=scene_id,
            replaced_id=in_force_id(connection, scene_id),
            **_columns(calibration),
        )
        stored_id = connection.execute(new.returning(scene_calibrations.c.id)).scalar_one()
        connection.execute(
            scene_calibration_stations.insert().values(scene_calibration_id=stored_id),
            [
                _station_columns(one, calibration.delays.get(one.version.station))
                for one in made_for
            ],
        )
        step = _add_step(connection, scene_id, stored_id, action, note, database.author)
    return SceneActivation(
        scene=scene, step=step, scene_calibration_id=stored_id, calibration=calibration
    )


def roll_back(database: Database, scene: str, note: str) -> SceneActivation:
    """Put in force again the calibration that the present one replaced."""
    with database.transaction() as connection:
        scene_id = find_scene(connection, scene)
        hold(connection, Lock.SCENE_CALIBRATIONS, scene_id)
        replaced = sa.select(scene_calibrations.c.replaced_id)
        earlier_id = connection.scalar(replaced.filter_by(id=in_force_id(connection, scene_id)))
        if earlier_id is None:
            raise ConflictError(
                f"Scene {scene!r} has no earlier calibration to go back to. "
                f"`rmstore history --scene {shlex.quote(scene)}` lists its calibrations."
            )
        return SceneActivation(
            scene=scene,
            calibration=load_calibration(connection, scene, earlier_id),
            step=_add_step(connection, scene_id, earlier_id, "rollback", note, database.author),
            scene_calibration_id=earlier_id,
        )


def _add_step(
    connection: sa.Connection, scene_id: int, stored_id: int, action: str, note: str, author: str
) -> int:
    last = sa.select(sa.func.max(scene_activations.c.step)).filter_by(scene_id=scene_id)
    step = (connection.scalar(last) or 0) + 1
    connection.execute(
        scene_activations.insert().values(
            scene_id=scene_id,
            step=step,
            action=action,
            scene_calibration_id=stored_id,
            note=clean_text("note", note),
            created_by=author,
        )
    )
    return step


def _columns(calibration: SceneCalibration) -> dict[str, Any]:
    arrays = {
        f"{place}.{name}": np.ascontiguousarray(getattr(one, name))
        for place, one in enumerate(calibration.sets)
        for name in _PER_FIX
    }
    return {
        "basis": calibration.basis,
        "format_version": calibration.format_version,
        "clock": asdict(calibration.clock),
        "sets": [
            {"situation": asdict(one.situation), "basis": one.basis, "devices": one.devices}
            for one in calibration.sets
        ],
        "scores": safetensors.numpy.save(arrays),
    }


def _station_columns(loaded: LoadedVersion, delay: StationDelay | None) -> dict[str, Any]:
    return {
        "station_id": loaded.version.station_id,
        "map_version_id": loaded.version.id,
        "calibration_ids": fusable_ids(loaded),
        "delay_offset_s": delay and delay.offset_s,
        "delay_sigma_s": delay and delay.sigma_s,
    }
