"""Runs one fitted method in an evaluation: it is calibrated, and then locates the queries."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from threadpoolctl import threadpool_limits

from localizer.arrays import Bools, Floats
from localizer.calibration.conformal import Conformal
from localizer.calibration.correction import corrected_estimator
from localizer.calibration.records import Calibration, Trained
from localizer.calibration.training import simulated_sets
from localizer.evaluation.results import ASKED_COVERAGES, Outcome
from localizer.evaluation.systems import System
from localizer.evaluation.trials import Trial
from localizer.inference.verdict import judge
from localizer.maps.radio_map import RadioMap
from localizer.methods.interface import Estimates, Estimator, Model
from localizer.preparation.cleaning import Prepared, prepare
from localizer.progress import Progress
from localizer.radio.observations import Observations
from localizer.radio.sounder import Condition, Sounder


@dataclass(frozen=True, eq=False)
class Contestant:
    """A system with its fitted model, on the map that the queries are matched against."""

    system: System
    radio_map: RadioMap
    sounder: Sounder
    model: Model
    stored: Trained | None = None  # Set for a stored model, which has its own engine.

    @classmethod
    def of_stored(cls, system: System, radio_map: RadioMap, trained: Trained) -> Self:
        """A stored model, which runs with its own engine and correction, as it does in service."""
        return cls(system, radio_map, trained.sounder, trained.model, trained)

    @cached_property
    def estimator(self) -> Estimator:
        if self.stored is not None:
            return corrected_estimator(self.radio_map, self.stored)
        return self.system.estimator_class(self.sounder)(self.radio_map, self.sounder, self.model)

    def calibrate(
        self, conditions: Sequence[Condition], seed: int, progress: Progress
    ) -> Calibration:
        cases = [(one, self.sounder.first_arrival_aligned) for one in conditions]
        kind = self.system.estimator_class(self.sounder)

        def by_name(_: str, done: int, total: int) -> None:
            progress(f"Calibrating {self.system.name}", done, total)

        sets = simulated_sets(kind, self.radio_map, self.sounder, self.model, cases, seed, by_name)
        return Calibration(sets=sets)

    def answer(self, trial: Trial, calibration: Calibration, alpha: float) -> Outcome:
        conformal = Conformal(calibration.sets, self.sounder)
        alphas = [alpha, *(1 - asked for asked in ASKED_COVERAGES)]
        self._estimate(next(trial.batches())[0])  # Imports, compilation and set-up are not timed.
        parts, cpu_s = [], 0.0
        with threadpool_limits(1):
            for batch in trial.batches():
                started_s = time.process_time()
                prepared, estimates = self._estimate(batch)
                cpu_s += time.process_time() - started_s
                radius_m, flagged = self._judge(prepared, estimates, conformal, alphas)
                true_xy_m = batch.true_xy_m[prepared.usable]
                parts.append((true_xy_m, estimates.xy_m, estimates.cell, radius_m, flagged))
        true_xy_m, xy_m, cell, radius_m, flagged = map(np.concatenate, zip(*parts, strict=True))
        error_m = np.linalg.norm(xy_m - true_xy_m, axis=1)
        return Outcome(
            method=self.system.name,
            condition=trial.condition,
            true_xy_m=true_xy_m,
            cell=cell,
            error_m=error_m,
            radius_m=radius_m[:, 0],
            flagged=flagged,
            achieved_coverage=(error_m[:, None] <= radius_m[:, 1:]).mean(axis=0),
            calibration_fixes=min((len(one.score) for one in calibration.sets), default=0),
            time_per_fix_s=cpu_s / len(error_m),
        )

    def _estimate(self, batch: Observations) -> tuple[Prepared, Estimates]:
        if not self.system.is_oracle:
            unknown_m = np.full(len(batch), np.nan)
            batch = batch.with_values(x_m=unknown_m, y_m=unknown_m)
        prepared = prepare(batch)
        return prepared, self.estimator.estimate(prepared.observations)

    def _judge(
        self, prepared: Prepared, estimates: Estimates, conformal: Conformal, alphas: list[float]
    ) -> tuple[Floats, Bools]:
        """Return radii [query, alpha], and [query] whether the status is other than `ok`."""
        verdicts = [judge(prepared, estimates, conformal, alpha) for alpha in alphas]
        return np.column_stack([one.radius_m for one in verdicts]), verdicts[0].status != "ok"
