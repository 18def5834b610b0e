"""Joining the stations that a request names with their scene's calibration."""

from __future__ import annotations

import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import sqlalchemy as sa

from rmstore.errors import InputError
from rmstore.store.maps.scenes import find_scene
from rmstore.store.models.loading import LoadedVersion, load_version, resolve
from rmstore.store.names import station_name
from rmstore.store.scenes.calibrations import current_delays, in_force_id, load_calibration

if TYPE_CHECKING:  # Importing the filter would slow down the commands that only list.
    from localizer.scenes.calibration.records import SceneCalibration
    from localizer.scenes.locating import SceneLocalizer


@dataclass(frozen=True, kw_only=True, eq=False)
class LoadedScene:
    """Some live stations of a scene, and its calibration. It needs no database."""

    scene: str
    scene_id: int
    stations: Mapping[str, LoadedVersion]
    scene_calibration_id: int | None
    calibration: SceneCalibration
    outdated: tuple[str, ...]  # The stations whose live models the calibration was not made for.

    @cached_property
    def localizer(self) -> SceneLocalizer:
        from localizer.scenes.locating import SceneLocalizer

        stations = {name: one.localizer for name, one in self.stations.items()}
        return SceneLocalizer(stations, self.calibration)

    @property
    def warning(self) -> str | None:
        """Say so if the scene's radii are missing, or were made for other versions."""
        train = f"`rmstore scene train {shlex.quote(self.scene)}`"
        if self.scene_calibration_id is None:
            return f"Scene {self.scene!r} is not calibrated, so radii are infinite. Run {train}."
        if not self.outdated:
            return None
        refs = ", ".join(self.stations[name].version.ref for name in self.outdated)
        return (
            f"The calibration of scene {self.scene!r} was not made for the live models of {refs}. "
            "No fitted delay is used for them, and the radii may not hold. "
            f"Run {train} or `rmstore scene calibrate` again."
        )


def station_names(given: Iterable[str]) -> list[str]:
    """Check and normalize the names of a request's stations."""
    names = [station_name(name) for name in given]
    if twice := [name for place, name in enumerate(names) if name in names[:place]]:
        raise InputError(f"Station {twice[0]!r} is given twice. Give each station once.")
    return names


def load_stations(
    connection: sa.Connection, names: Iterable[str], known: Mapping[str, LoadedVersion]
) -> dict[str, LoadedVersion]:
    """Load these stations' live versions. Those in `known` are reused if they are still live."""
    stations = {}
    for name in names:
        version, calibration_ids = resolve(connection, name)
        loaded = known.get(name)
        if not loaded or (loaded.version, list(loaded.trained)) != (version, calibration_ids):
            loaded = load_version(connection, version, calibration_ids)
        stations[name] = loaded
    return stations


def with_calibration(
    connection: sa.Connection, stations: Mapping[str, LoadedVersion]
) -> LoadedScene:
    """Add the calibration that is in force. The stations must all be in one scene."""
    from localizer.scenes.calibration.records import SceneCalibration

    by_scene = {one.version.scene: name for name, one in stations.items()}
    if len(by_scene) > 1:
        where = " and ".join(f"{name!r} is in scene {scene!r}" for scene, name in by_scene.items())
        raise InputError(
            f"{where}. Give stations of one scene. If they share one frame, bring them together "
            "with `rmstore station move`."
        )
    (scene,) = by_scene
    scene_id = find_scene(connection, scene)
    calibration, outdated = SceneCalibration(), list[str]()
    if (stored_id := in_force_id(connection, scene_id)) is not None:
        delays, outdated = current_delays(connection, stored_id, stations)
        calibration = replace(load_calibration(connection, scene, stored_id), delays=delays)
    return LoadedScene(
        scene=scene,
        scene_id=scene_id,
        stations=stations,
        scene_calibration_id=stored_id,
        calibration=calibration,
        outdated=tuple(outdated),
    )
