"""Fit a method to a map, and calibrate it on simulated fixes of cells hidden from that map."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from localizer.arrays import Floats, Ints, chunks_of
from localizer.calibration.conditions import Case, default_cases
from localizer.calibration.records import Calibration, CalibrationSet, Trained
from localizer.maps.holdout import hidden_folds, split_cells
from localizer.maps.radio_map import RadioMap
from localizer.methods.engines import newest_engine
from localizer.methods.interface import Estimates, Estimator, FitTask, Model
from localizer.parallel import in_threads
from localizer.preparation.cleaning import simulate_prepared
from localizer.preparation.comb import as_prepared, warn_if_aliased
from localizer.progress import Progress, silent
from localizer.radio.observations import Observations
from localizer.radio.sounder import Condition, Sounder

_FITTING_STREAM, _SCORING_STREAM = 1, 2  # One seed gives each its own noise.
_FEWEST_CELLS = 200  # For each condition, however many conditions share the fixes.
_CHUNK_SAMPLES = 1 << 22


def train(
    radio_map: RadioMap,
    sounder: Sounder,
    method: str,
    *,
    seed: int = 0,
    conditions: Sequence[Condition] | None = None,
    progress: Progress = silent,
) -> Trained:
    """`conditions` narrows what is calibrated; by default it is all that a sounder may meet."""
    sounder = trainable(sounder.at_carrier(radio_map.carrier_hz))
    kind = newest_engine(method, sounder).estimator_class()
    warn_if_aliased(radio_map, sounder)
    model = fit_model(kind, radio_map, sounder, seed, progress)
    cases = [(one, sounder.first_arrival_aligned) for one in conditions or ()]
    cases = cases or default_cases(sounder, few=kind.CALIBRATION_FIXES is not None)
    sets = simulated_sets(kind, radio_map, sounder, model, cases, seed, progress)
    return Trained(method=method, sounder=sounder, model=model, calibration=Calibration(sets=sets))


def trainable(sounder: Sounder) -> Sounder:
    """A panel that is just the ideal line is trained as that line, which every method serves."""
    return replace(sounder, panel=None) if sounder.is_ideal_line else sounder


def fit_model(
    kind: type[Estimator], radio_map: RadioMap, sounder: Sounder, seed: int, progress: Progress
) -> Model:
    rng = np.random.default_rng([seed, _FITTING_STREAM])
    return kind.fit(FitTask(radio_map, as_prepared(sounder), split_cells(radio_map), rng, progress))


def simulated_sets(
    kind: type[Estimator],
    radio_map: RadioMap,
    sounder: Sounder,
    model: Model,
    cases: Sequence[Case],
    seed: int,
    progress: Progress,
) -> tuple[CalibrationSet, ...]:
    """One set for each case, from cells that `fit_model` never shows to a model."""
    cells, rng = split_cells(radio_map).conformal, np.random.default_rng([seed, _SCORING_STREAM])
    if kind.CALIBRATION_FIXES is not None:
        cells = cells[: max(kind.CALIBRATION_FIXES // max(len(cases), 1), _FEWEST_CELLS)]
    stage, done = "Calibrating radii", 0
    by_fold = []
    for hidden, rest in hidden_folds(radio_map, cells):
        work = partial(_simulate_fixes, kind(rest, sounder, model), radio_map, hidden)
        by_case = []
        for scores in in_threads(work, list(zip(cases, rng.spawn(len(cases)), strict=True))):
            by_case.append(scores)
            done += len(hidden)
            progress(stage, done, len(cells) * len(cases))
        by_fold.append(by_case)
        del work, rest  # On a large map, two estimators at once would double the memory.
    return tuple(
        CalibrationSet(
            condition=condition,
            first_arrival_aligned=aligned,
            basis="simulated",
            score=score,
            error_m=error_m,
            misfit=misfit,
        )
        for (condition, aligned), (score, error_m, misfit) in zip(
            cases, np.concatenate(by_fold, axis=2), strict=True
        )
    )


def conformal_scores(estimates: Estimates, observations: Observations) -> Floats:
    """[score | error_m | misfit, fix] of observations with true positions."""
    error_m = np.linalg.norm(estimates.xy_m - observations.true_xy_m, axis=1)
    return np.array([error_m / estimates.spread_m, error_m, estimates.misfit], np.float32)


def _simulate_fixes(
    estimator: Estimator, radio_map: RadioMap, cells: Ints, task: tuple[Case, np.random.Generator]
) -> Floats:
    (condition, aligned), rng = task
    sounder = replace(as_prepared(estimator.sounder), first_arrival_aligned=aligned)
    samples = condition.snapshots * sounder.antennas * sounder.delay_count
    batches = (
        simulate_prepared(radio_map, chunk, sounder, condition, rng)
        for chunk in chunks_of(cells, max(1, _CHUNK_SAMPLES // samples))
    )
    return np.hstack([conformal_scores(estimator.estimate(batch), batch) for batch in batches])
