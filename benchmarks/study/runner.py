"""Runs the parts of the study whose results are not yet in its folder."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.study import delay_laws, plan
from benchmarks.study.folder import Arrays, Folder
from benchmarks.study.plan import Case
from localizer.arrays import Ints
from localizer.calibration.records import Calibration
from localizer.calibration.training import fit_model
from localizer.evaluation.bounds import TwoPointTest
from localizer.evaluation.contestant import Contestant
from localizer.evaluation.protocol import draw_queries
from localizer.evaluation.systems import System
from localizer.evaluation.trials import Trial, simulated_trial
from localizer.maps.radio_map import RadioMap
from localizer.methods.interface import Model
from localizer.methods.palm import Palm
from localizer.preparation.cleaning import prepare
from localizer.progress import Progress, silent
from localizer.radio.observations import Observations
from localizer.radio.simulation import Channels
from localizer.radio.sounder import Sounder

ALPHA = 0.1
_SEPARATIONS_NS = (0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 10)
_DETECTOR_TRIALS = 4000


class Study:
    def __init__(self, survey_map: RadioMap, path: Path, queries: int, seed: int) -> None:
        self.survey_map, self.seed = survey_map, seed
        self.radio_map, self.channels = draw_queries(survey_map, queries, seed)
        identity = {"map": _digest(survey_map), "queries": len(self.channels), "seed": seed}
        self.folder = Folder(path, identity)

    def run(self, name: str, progress: Progress = silent) -> None:
        system, contestants = plan.SYSTEMS[name], {}
        missing = [case for case in plan.cases_of(name) if self.answers(name, case) is None]
        for done, case in enumerate(missing):
            progress(system.title, done, len(missing))
            if case.sounder not in contestants:
                model, _ = self.model(system, case.sounder, progress)
                contestants[case.sounder] = Contestant(system, self.radio_map, case.sounder, model)
            file = self.folder.answers_path(system.model_name, name, case.label)
            self.folder.save_answers(file, self._answer(contestants[case.sounder], case))
            progress(system.title, done + 1, len(missing))

    def answers(self, name: str, case: Case) -> Arrays | None:
        file = self.folder.answers_path(plan.SYSTEMS[name].model_name, name, case.label)
        if not file.exists():
            return None
        with np.load(file) as stored:
            return dict(stored)

    def model(
        self, system: System, sounder: Sounder, progress: Progress = silent
    ) -> tuple[Model, float]:
        kind = system.estimator_class(sounder)
        fit = partial(fit_model, kind, self.radio_map, sounder, self.seed, progress)
        return self.folder.model(system.model_name, sounder, fit)

    def delay_laws(self) -> dict[str, float]:
        rng = np.random.default_rng(self.seed)
        return self.folder.figures("delay-laws", lambda: delay_laws.measure(self.survey_map, rng))

    def two_point(self) -> list[dict[str, float]]:
        return self.folder.figures("two-point", lambda: list(self._two_point()))

    def _two_point(self) -> Iterator[dict[str, float]]:
        rng = np.random.default_rng(self.seed)
        around_zero = Sounder(delay_count=17)
        for separation_ns in _SEPARATIONS_NS:
            test = TwoPointTest(
                separation_s=separation_ns * 1e-9,
                sounder=around_zero,
                condition=plan.NOMINAL.condition,
            )
            best, from_power = test.detector_errors(_DETECTOR_TRIALS, rng)
            yield {
                "separation_ns": separation_ns,
                "bound": test.error_bound(),
                "likelihood_ratio": best,
                "averaged_power": from_power,
                "share_of_fourth_power_law": test.bhattacharyya_distance()
                / test.fourth_power_law(),
            }

    def _answer(self, contestant: Contestant, case: Case) -> Arrays:
        name, trial = contestant.system.name, self._trial(case)
        calibration = Calibration(sets=())
        if case == plan.NOMINAL and name in plan.LEADERS:
            calibration = contestant.calibrate([case.condition], self.seed, silent)
        outcome = contestant.answer(trial, calibration, ALPHA)
        kept = ("error_m", "radius_m", "time_per_fix_s")
        answers: dict[str, Any] = {key: getattr(outcome, key) for key in kept}
        if case.in_database:
            answers["identified"] = outcome.cell == self._own_cells
        if case == plan.NOMINAL and name in plan.ABLATIONS:
            ranks = [_true_ranks(contestant, batch) for batch in trial.batches()]
            answers["rank"] = np.concatenate(ranks)
        return answers

    @cached_property
    def _own_cells(self) -> Ints:
        rng = np.random.default_rng([self.seed, 1])
        return rng.permutation(len(self.radio_map))[: len(self.channels)]

    def _trial(self, case: Case) -> Trial:
        channels = (
            Channels.of(self.radio_map, self._own_cells) if case.in_database else self.channels
        )
        return deviated_trial(channels, case, self.seed)


def deviated_trial(channels: Channels, case: Case, seed: int) -> Trial:
    """Simulate a case with its deviation: a delay offset, a turned array, or errors in power."""
    match case.deviation:
        case ("delay", size_ns):
            early = replace(case.sounder, delay_start_s=case.sounder.delay_start_s - size_ns * 1e-9)
            shifted = simulated_trial(channels, early, case.condition, seed)

            def relabelled() -> Iterator[Observations]:
                return (one.with_values(delay_s=case.sounder.delay_s) for one in shifted.batches())

            return Trial(case.condition, relabelled)
        case ("angle", size_deg):
            bearing_rad = np.arcsin(channels.u.clip(-1, 1)) + np.radians(size_deg)
            channels = replace(channels, u=np.sin(bearing_rad))
        case ("intensity", size_db):
            error_db = np.random.default_rng([seed, 2]).normal(0, size_db, channels.power.shape)
            power = channels.power * 10 ** (error_db / 10)
            channels = replace(channels, power=power / power.max(axis=1, keepdims=True))
    return simulated_trial(channels, case.sounder, case.condition, seed)


def _true_ranks(contestant: Contestant, batch: Observations) -> Ints:
    """Return [query]: the best rank that PALM's physics score gives a cell next to the truth."""
    observations = prepare(batch).observations
    assert isinstance(contestant.estimator, Palm)
    scores = contestant.estimator.cell_scores(observations)
    away_m = np.linalg.norm(observations.true_xy_m[:, None] - contestant.radio_map.xy_m, axis=2)
    adjacent = away_m <= 1.01 * away_m.min(axis=1, keepdims=True)
    return 1 + (scores > np.where(adjacent, scores, -np.inf).max(axis=1, keepdims=True)).sum(axis=1)


def _digest(radio_map: RadioMap) -> str:
    digest = hashlib.sha256(f"{radio_map.boresight_deg} {radio_map.settings}".encode())
    for values in (radio_map.position_m, *radio_map.rays.columns().values()):
        digest.update(values.tobytes())
    return digest.hexdigest()[:12]
