"""The methods of `Store` that train, calibrate, learn and evaluate, and that release models."""

from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING

from localizer.calibration.records import Trained
from localizer.learning.records import DEFAULT_POSITION_SIGMA_M, Learning
from localizer.progress import Progress, silent
from localizer.radio.observations import Observations
from localizer.radio.sounder import Condition, Sounder
from rmstore.db import Database
from rmstore.store.jobs.fleet import Training, train_all
from rmstore.store.maps.versions import (
    MapVersion,
    find_whole_version,
)
from rmstore.store.models import loading, model_storage
from rmstore.store.releases import activations, pruning
from rmstore.store.releases.activations import Activation

if TYPE_CHECKING:
    from localizer.evaluation.results import Evaluation


class ModelsApi:
    database: Database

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
        """Train every version that lacks a model for a sounder, here or on a Dask cluster."""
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
        """Recalibrate on observations with true positions. That goes live only with `promote`."""
        from rmstore.store.models.training import calibrate

        batches = [captures] if isinstance(captures, Observations) else captures
        return calibrate(self.database, ref, batches, method, seed, progress)

    def learn(
        self,
        ref: str,
        captures: Observations | Sequence[Observations],
        *,
        position_sigma_m: float = DEFAULT_POSITION_SIGMA_M,
        source_name: str | None = None,
        note: str = "",
        seed: int = 0,
        progress: Progress = silent,
    ) -> tuple[MapVersion, Learning]:
        """Store the station's next version: `ref`, corrected by CSI with true positions.

        It is trained and calibrated, and goes live only with `promote`. `position_sigma_m` is the
        standard deviation of the positions' errors, along each of x and y.
        """
        from rmstore.store.models.learning import learn

        batches = [captures] if isinstance(captures, Observations) else captures
        return learn(
            self.database, ref, batches, position_sigma_m, source_name, note, seed, progress
        )

    def labelled_observations(
        self, ref: str, *, since: datetime | None = None, until: datetime | None = None
    ) -> list[Observations]:
        """Read from the log what a version can learn from: its station's kept and labelled CSI."""
        from rmstore.store.models.learning import logged_captures

        return logged_captures(self.database, ref, since, until)

    def save_trained(self, ref: str, trained: Sequence[Trained]) -> None:
        """Store models that were trained elsewhere: all of them, or none."""
        with self.database.transaction() as connection:
            version = find_whole_version(connection, ref)
        model_storage.save_trained(self.database, version, trained)

    def trained(self, ref: str) -> list[Trained]:
        """Load the models that `ref` locates with, each with its calibration."""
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

    def promote(
        self, ref: str, *, force: bool = False, note: str = "", progress: Progress = silent
    ) -> Activation:
        """Make a version and its newest models live, unless it is clearly worse than before."""
        return activations.promote(self.database, ref, force, note, progress)

    def rollback(self, station: str, *, note: str = "") -> Activation:
        """Restore the map, models and calibration that were live before the last promotion."""
        return activations.rollback(self.database, station, note)

    def prune(
        self, ref: str | None = None, *, keep: int = 2, dry_run: bool = False
    ) -> list[MapVersion]:
        """Delete the maps and models of old versions, and return those versions.

        `STATION@V` prunes that version. `STATION`, or None for all stations, prunes the versions
        older than the live one, except for the `keep` newest.
        """
        return pruning.prune(self.database, ref, keep, dry_run)
