"""The methods of `Store` that fuse and track, and that calibrate a scene's radii."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime
from typing import TYPE_CHECKING

from localizer.progress import Progress, silent
from localizer.scenes.captures import SceneCaptures
from rmstore.db import Database
from rmstore.errors import InputError, NotFoundError
from rmstore.store.jobs.replays import Replay
from rmstore.store.jobs.scene_replays import replay_scene
from rmstore.store.maps.scenes import find_scene
from rmstore.store.models.loading import LoadedVersion, load_scene
from rmstore.store.names import clean_name, clean_text
from rmstore.store.reading.listings import scene_history
from rmstore.store.reading.queries import Rows
from rmstore.store.scenes import calibrations
from rmstore.store.scenes.beliefs import MOST_ATTEMPTS, OvertakenError, read_beliefs
from rmstore.store.scenes.calibrations import SceneActivation
from rmstore.store.scenes.entries import (
    LoggedSceneFixes,
    SceneEntry,
    describe_lost_positions,
    with_clean_names,
)
from rmstore.store.scenes.loading import LoadedScene, load_stations, with_calibration
from rmstore.store.scenes.scene_log import SceneLog

if TYPE_CHECKING:
    from localizer.scenes.locating import SceneLocalizer


class ScenesApi:
    database: Database
    scene_log: SceneLog
    _last_scene: LoadedScene | None = None

    def fuse(
        self, captures: SceneCaptures, *, alpha: float = 0.1, keep_observations: bool = False
    ) -> LoggedSceneFixes:
        """Locate each row with all the stations that captured it, and log the fixes.

        The keys of `captures.by_station` name stations of one scene. Their live versions answer.
        """
        captures = with_clean_names(captures)
        loaded = self._load_named(captures.by_station)
        fixes = loaded.localizer.fuse(captures, alpha=alpha)
        _warn(loaded.warning)
        _warn(describe_lost_positions(captures))
        return self.scene_log.append(
            SceneEntry(
                loaded=loaded, captures=captures, fixes=fixes, keep_observations=keep_observations
            )
        )

    def track(
        self,
        captures: SceneCaptures,
        *,
        alpha: float = 0.1,
        smooth: bool = False,
        live: bool = False,
        keep_observations: bool = False,
    ) -> LoggedSceneFixes:
        """Like `fuse`, but also use each device's earlier rows, and with `smooth` its later ones.

        Every track starts afresh, unless `live` is given. Then it goes on from the device's stored
        belief, and that belief is advanced in the transaction that logs the fixes.
        """
        captures = with_clean_names(captures)
        devices, loaded = captures.rows_by_device(), self._load_named(captures.by_station)
        _warn(loaded.warning)
        _warn(describe_lost_positions(captures))

        def attempt() -> LoggedSceneFixes:
            before = read_beliefs(self.database, loaded.scene_id, devices) if live else None
            start = before.by_device if before else None
            fixes, after = loaded.localizer.track(captures, start, alpha=alpha, smooth=smooth)
            entry = SceneEntry(
                loaded=loaded,
                captures=captures,
                fixes=fixes,
                keep_observations=keep_observations,
                before=before,
                after=after,
            )
            return self.scene_log.append(entry)

        for _ in range(MOST_ATTEMPTS - 1):
            with suppress(OvertakenError):
                return attempt()
        return attempt()

    def scene_localizer(self, scene: str) -> "SceneLocalizer":
        """Return a localizer of the scene's live stations, which needs no database or log."""
        stations = self._live_stations(scene)
        with self.database.transaction(snapshot=True) as connection:
            loaded = with_calibration(connection, stations)
        _warn(loaded.warning)
        return loaded.localizer

    def train_scene(
        self, scene: str, *, seed: int = 0, note: str = "", progress: Progress = silent
    ) -> SceneActivation:
        """Calibrate the scene's radii by simulation, for its live versions. In force at once."""
        from localizer.scenes.calibration.training import train_scene

        note, stations = clean_text("note", note), self._live_stations(scene)
        localizers = {name: one.localizer for name, one in stations.items()}
        calibration = train_scene(localizers, seed=seed, progress=progress)
        if measured := [one.version.ref for one in stations.values() if _is_measured(one)]:
            _warn(
                f"The models of {', '.join(measured)} were calibrated on captures. Simulation "
                "lacks what those captures showed, so these radii promise little. Run "
                "`rmstore scene calibrate` on captures with known positions."
            )
        made_for = stations.values()
        return calibrations.save_calibration(self.database, calibration, made_for, "train", note)

    def calibrate_scene(
        self,
        scene: str,
        captures: SceneCaptures,
        *,
        seed: int = 0,
        note: str = "",
        progress: Progress = silent,
    ) -> SceneActivation:
        """Measure the scene's radii and its stations' delays on captures with true positions."""
        from localizer.scenes.calibration.recalibration import recalibrate_scene

        with self.database.transaction() as connection:
            find_scene(connection, scene)
        note, captures = clean_text("note", note), with_clean_names(captures)
        loaded = self._load_named(captures.by_station)
        if loaded.scene != clean_name("scene", scene):
            raise InputError(
                f"These stations are in scene {loaded.scene!r}, not in {scene!r}. Name that scene."
            )
        calibration = recalibrate_scene(
            loaded.localizer.stations, captures, loaded.calibration, seed=seed, progress=progress
        )
        made_for = loaded.stations.values()
        return calibrations.save_calibration(
            self.database, calibration, made_for, "calibrate", note
        )

    def rollback_scene(self, scene: str, *, note: str = "") -> SceneActivation:
        """Restore the calibration that the present one replaced. Each call goes further back."""
        return calibrations.roll_back(self.database, scene, note)

    def replay_scene(
        self,
        scene: str,
        refs: Sequence[str] = (),
        *,
        since: datetime | None = None,
        until: datetime | None = None,
        scheduler: str | None = None,
        progress: Progress = silent,
    ) -> Replay:
        """Fuse and track the scene's kept captures again. A rerun resumes.

        `refs` are versions to try, as STATION@V. The other stations use their live versions.
        """
        return replay_scene(self.database, scene, refs, since, until, scheduler, progress)

    def scene_history(self, scene: str, *, at: datetime | None = None) -> Rows:
        """List a scene's calibrations and rollbacks. With `at`, only what was in force then."""
        return scene_history(self.database, scene, at)

    def _load_named(self, names: Iterable[str]) -> LoadedScene:
        """Load only these stations, so that the scene's other stations cost nothing."""
        known = self._last_scene.stations if self._last_scene else {}
        with self.database.transaction(snapshot=True) as connection:
            loaded = with_calibration(connection, load_stations(connection, names, known))
        self._last_scene = loaded
        return loaded

    def _live_stations(self, scene: str) -> dict[str, LoadedVersion]:
        if not (stations := load_scene(self.database, scene)):
            raise NotFoundError(
                f"No station of scene {scene!r} has a live version. Train and promote them first."
            )
        return stations


def _is_measured(loaded: LoadedVersion) -> bool:
    fusable = (loaded.trained[number] for number in calibrations.fusable_ids(loaded))
    return any(one.calibration.basis == "measured" for one in fusable)


def _warn(message: str | None) -> None:
    if message:
        warnings.warn(message, stacklevel=3)
