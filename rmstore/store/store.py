"""The Store. Modules that need Numba or SciPy are imported by the methods that use them."""

from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Self, cast

import numpy as np

from localizer.calibration.records import Trained
from localizer.maps.radio_map import BuildSettings, RadioMap
from localizer.maps.survey import Survey
from localizer.progress import Progress, silent
from localizer.radio.observations import Observations
from localizer.radio.simulation import simulate
from localizer.radio.sounder import Condition, Sounder
from rmstore.db import Database, tables
from rmstore.errors import InputError
from rmstore.formats.survey.survey_file import SurveyFile, usable_receivers
from rmstore.formats.survey.suspicious_values import check_survey
from rmstore.store import tokens
from rmstore.store.jobs.fleet import Training, train_all
from rmstore.store.jobs.replays import Replay, replay
from rmstore.store.log import retention
from rmstore.store.log.entries import Devices, LoggedFixes, Times, locate_entry
from rmstore.store.log.fix_log import FixLog, report_true_position
from rmstore.store.maps.differences import Difference, compare_maps
from rmstore.store.maps.georeference import Georeference
from rmstore.store.maps.map_arrays import load_maps
from rmstore.store.maps.saving import Provenance, save_map
from rmstore.store.maps.scenes import set_georeference
from rmstore.store.maps.versions import (
    MapVersion,
    find_station,
    find_version,
    find_whole_version,
    select_versions,
)
from rmstore.store.models import loading, model_storage
from rmstore.store.models.loading import LoadedVersion
from rmstore.store.reading import listings
from rmstore.store.reading.queries import Parameters, Rows, run_query
from rmstore.store.releases import activations, pruning
from rmstore.store.releases.activations import Activation
from rmstore.store.tokens import Token

if TYPE_CHECKING:
    from localizer.evaluation.results import Evaluation
    from localizer.inference.locating import Localizer


class Store:
    """Everything that is kept in one database. Safe to share between threads.

    A `ref` is `STATION@3`, that version with its newest models, or a bare `STATION`, the live
    version with the models that were promoted. A change is stored wholly or not at all.
    """

    def __init__(self, database: Database) -> None:
        self.database = database
        self.log = FixLog(database)
        self._last_loaded: LoadedVersion | None = None

    def close(self) -> None:
        self.database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    # Maps

    def ingest(
        self,
        survey: Survey | SurveyFile,
        *,
        station: str,
        scene: str | None = None,
        boresight_deg: float | None = None,
        settings: BuildSettings | None = None,
        source_name: str | None = None,
        note: str = "",
        progress: Progress = silent,
    ) -> MapVersion:
        """Check a survey, build its map and store it as the station's next version.

        What `read_survey` returns brings its name, format and checksum along. The boresight is
        by default the file's, if it states one, and else 0.
        """
        from localizer.maps.building import build_map

        file = survey if isinstance(survey, SurveyFile) else None
        provenance = Provenance(
            station=station,
            scene=scene,
            source_name=source_name or (file.label if file else None),
            source_format=file.format if file else None,
            source_sha256=file.sha256 if file else None,
            note=note,
        )
        if boresight_deg is None:
            boresight_deg = (file.boresight_deg if file else None) or 0.0
        source = provenance.source_name or "The survey"
        survey = survey.survey if isinstance(survey, SurveyFile) else survey
        check_survey(survey, boresight_deg=boresight_deg, source=source)
        survey, _ = usable_receivers(survey, None, source)
        radio_map = build_map(survey, boresight_deg=boresight_deg, settings=settings)
        return save_map(self.database, radio_map, provenance, progress)

    def version(self, ref: str) -> MapVersion:
        with self.database.transaction(snapshot=True) as connection:
            return find_version(connection, ref)

    def versions(
        self, station: str | None = None, *, source_sha256: str | None = None
    ) -> list[MapVersion]:
        """All of them, or those of a station, or those made from one file."""
        columns = tables.map_versions.c
        conditions = [] if source_sha256 is None else [columns.source_sha256 == source_sha256]
        with self.database.transaction(snapshot=True) as connection:
            if station is not None:
                conditions.append(columns.station_id == find_station(connection, station))
            return select_versions(connection, *conditions)

    def radio_map(self, ref: str) -> RadioMap:
        with self.database.transaction(snapshot=True) as connection:
            return load_maps(connection, [find_whole_version(connection, ref)])[0]

    def diff(self, first: str, second: str) -> Difference:
        return compare_maps(self.radio_map(first), self.radio_map(second))

    def simulate(
        self,
        ref: str,
        sounder: Sounder | None = None,
        condition: Condition | None = None,
        *,
        count: int = 100,
        seed: int = 0,
    ) -> Observations:
        """Observations of random cells, with their true positions. They flatter their own map."""
        if count < 1:
            raise InputError(f"Cannot simulate {count} observations. Ask for at least one.")
        radio_map, rng = self.radio_map(ref), np.random.default_rng(seed)
        cells = rng.choice(len(radio_map), count, replace=count > len(radio_map))
        return simulate(radio_map, cells, sounder or Sounder(), condition or Condition(), rng)

    # Models

    def train(
        self,
        ref: str,
        sounder: Sounder | None = None,
        *,
        method: str | None = None,
        seed: int = 0,
        conditions: Sequence[Condition] | None = None,
        progress: Progress = silent,
    ) -> list[Trained]:
        """Fit and calibrate every method, or one, for a sounder (by default the paper's)."""
        from rmstore.store.models.training import train

        return train(self.database, ref, sounder or Sounder(), method, seed, conditions, progress)

    def train_all(
        self,
        sounder: Sounder | None = None,
        *,
        method: str | None = None,
        seed: int = 0,
        conditions: Sequence[Condition] | None = None,
        scheduler: str | None = None,
        progress: Progress = silent,
    ) -> list[Training]:
        """Train whatever lacks a model for a sounder, here or through a Dask scheduler."""
        sounder = sounder or Sounder()
        return train_all(self.database, sounder, method, seed, conditions, scheduler, progress)

    def calibrate(
        self,
        ref: str,
        captures: Observations | Sequence[Observations],
        *,
        method: str | None = None,
        seed: int = 0,
        progress: Progress = silent,
    ) -> list[Trained]:
        """Recalibrate on observations with true positions. What is live stays until `promote`."""
        from rmstore.store.models.training import calibrate

        batches = [captures] if isinstance(captures, Observations) else captures
        return calibrate(self.database, ref, batches, method, seed, progress)

    def save_trained(self, ref: str, trained: Sequence[Trained]) -> None:
        """Store models that were trained elsewhere: all of them, or none."""
        model_storage.save_trained(self.database, ref, trained)

    def trained(self, ref: str) -> list[Trained]:
        with self.database.transaction(snapshot=True) as connection:
            version, calibration_ids = loading.resolve(connection, ref)
            return list(model_storage.load_trained(connection, [version], calibration_ids).values())

    def evaluate(
        self,
        ref: str,
        sounder: Sounder | None = None,
        *,
        captures: Observations | None = None,
        captures_name: str | None = None,
        methods: Sequence[str] | None = None,
        conditions: Sequence[Condition] | None = None,
        queries: int | None = None,
        alpha: float = 0.1,
        seed: int = 0,
        progress: Progress = silent,
    ) -> "Evaluation":
        """Measure accuracy beside the baselines, on held-out receivers or on labelled captures."""
        from rmstore.store.models.evaluations import evaluate

        return evaluate(
            self.database,
            ref,
            sounder=sounder,
            captures=captures,
            captures_name=captures_name,
            methods=methods,
            conditions=conditions,
            queries=queries,
            alpha=alpha,
            seed=seed,
            progress=progress,
        )

    # Releases

    def promote(
        self, ref: str, *, force: bool = False, note: str = "", progress: Progress = silent
    ) -> Activation:
        """Make a version live with its newest models, unless it is clearly worse than what is."""
        return activations.promote(self.database, ref, force, note, progress)

    def rollback(self, station: str, *, note: str = "") -> Activation:
        """Restore the map, models and calibration that were live before the last promotion."""
        return activations.rollback(self.database, station, note)

    def prune(
        self, ref: str | None = None, *, keep: int = 2, dry_run: bool = False
    ) -> list[MapVersion]:
        """Free `STATION@V`, or else versions older than the live one, bar the `keep` newest."""
        return pruning.prune(self.database, ref, keep, dry_run)

    # Locating

    def load(self, ref: str) -> LoadedVersion:
        """A version in memory. The last one is used again for as long as `ref` still means it."""
        with self.database.transaction(snapshot=True) as connection:
            version, calibration_ids = loading.resolve(connection, ref)
            loaded = self._last_loaded
            if not loaded or (loaded.version, list(loaded.trained)) != (version, calibration_ids):
                loaded = loading.load_version(connection, version, calibration_ids)
        self._last_loaded = loaded
        return loaded

    def localizer(self, ref: str) -> "Localizer":
        """It needs no database, and logs nothing."""
        return self.load(ref).localizer

    def snapshot(self, scene: str) -> dict[str, LoadedVersion]:
        """By station, every live version of a scene, as they all were at one moment."""
        return loading.load_scene(self.database, scene)

    def locate(
        self,
        ref: str | LoadedVersion,
        observations: Observations,
        *,
        alpha: float = 0.1,
        method: str | None = None,
        device: Devices = None,
        captured_at: Times = None,
        keep_observations: bool = False,
    ) -> LoggedFixes:
        """One fix per observation, in order, returned once they are in the log."""
        entry = locate_entry(
            self.load(ref) if isinstance(ref, str) else ref,
            observations,
            alpha=alpha,
            method=method,
            device=device,
            captured_at=captured_at,
            keep_observations=keep_observations,
        )
        return cast(LoggedFixes, self.log.append([entry])[0])  # Only a key can conflict.

    # The log

    def report_true_position(self, fix_id: int, x_m: float, y_m: float) -> None:
        """Gives the fix its `error_m` and `covered`. A later report replaces an earlier one."""
        report_true_position(self.database, fix_id, x_m, y_m)

    def replay(
        self,
        ref: str,
        *,
        method: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        scheduler: str | None = None,
        progress: Progress = silent,
    ) -> Replay:
        """Locate the station's kept observations again with this version. A rerun resumes."""
        return replay(self.database, ref, method, since, until, scheduler, progress)

    def georeference(
        self, scene: str, georeference: Georeference, *, progress: Progress = silent
    ) -> int:
        """Give a scene's fixes, past and future, latitude and longitude. Returns how many past."""
        return set_georeference(self.database, scene, georeference, progress)

    def expire(self, before: datetime, *, dry_run: bool = False) -> int:
        """Delete the fixes logged before a time. Returns how many."""
        return retention.expire_fixes(self.database, before, dry_run)

    def erase(self, device: str, *, dry_run: bool = False) -> int:
        """Delete all that is logged about a device. Returns how many fixes it had."""
        return retention.erase_device(self.database, device, dry_run)

    # Tokens for the service

    def create_token(self, name: str, scopes: Sequence[str]) -> str:
        """The token itself, which cannot be had again."""
        return tokens.create_token(self.database, name, scopes)

    def revoke_token(self, name: str) -> None:
        tokens.revoke_token(self.database, name)

    def tokens(self) -> list[Token]:
        return tokens.list_tokens(self.database)

    # Reading

    def sql(self, query: str, parameters: Parameters = None) -> Rows:
        """One read-only query, with `%s` for parameters. `analytics.` may be left out."""
        return run_query(self.database, query, parameters)

    def stations(self) -> Rows:
        return listings.listing(self.database, "stations")

    def history(self, station: str | None = None) -> Rows:
        return listings.listing(self.database, "history", station)
