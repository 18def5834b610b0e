"""Fit a method to a map, and calibrate it on simulated fixes of cells hidden from that map."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from localizer.arrays import Floats, Ints, chunks_of
from localizer.calibration.records import Calibration, CalibrationSet, Trained
from localizer.maps.holdout import hidden_folds, split_cells
from localizer.maps.radio_map import RadioMap
from localizer.methods.engines import newest_engine
from localizer.methods.interface import Estimator, FitTask, Model
from localizer.parallel import in_threads
from localizer.preparation.cleaning import simulate_prepared
from localizer.preparation.comb import as_prepared, warn_if_aliased
from localizer.progress import Progress, silent
from localizer.radio.observations import Observations
from localizer.radio.sounder import Condition, Sounder

Case = tuple[Condition, bool]  # And whether its power maps are aligned on the first arrival.

_FITTING_STREAM, _SCORING_STREAM = 1, 2  # One seed gives each its own noise.
_CHUNK_SAMPLES = 1 << 22


def _grid(synchronized: bool, snr_db_by_snapshots: dict[int, list[float]]) -> list[Condition]:
    return [
        Condition(snr_db=snr_db, snapshots=snapshots, synchronized=synchronized)
        for snapshots, levels_db in snr_db_by_snapshots.items()
        for snr_db in levels_db
    ]


# Dense where the error changes fastest with the SNR. Radii in between are interpolated.
CONDITIONS = (
    *_grid(True, {1: [0, 5, 10, 15, 25], 4: [-5, 0, 5, 10, 15, 20, 30], 16: [0, 10, 20]}),
    *_grid(False, {1: [0, 10, 20], 4: [0, 5, 10, 15, 25], 16: [0, 15]}),
)
# For power maps that are aligned when the trained sounder's are not, or the other way round.
_OTHER_ALIGNMENT = (
    *_grid(True, {1: [5, 15], 4: [0, 10, 20]}),
    *_grid(False, {1: [10], 4: [5, 15]}),
)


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
    kind = newest_engine(method, sounder).estimator_class()
    warn_if_aliased(radio_map, sounder)
    model = fit_model(kind, radio_map, sounder, seed, progress)
    cases = [(one, sounder.first_arrival_aligned) for one in conditions or CONDITIONS]
    if conditions is None and sounder.kind == "power":
        cases += [(one, not sounder.first_arrival_aligned) for one in _OTHER_ALIGNMENT]
    sets = simulated_sets(kind, radio_map, sounder, model, cases, seed, progress)
    return Trained(method=method, sounder=sounder, model=model, calibration=Calibration(sets=sets))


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
    """One set for each case, from the cells that `fit_model` keeps from every model."""
    cells, rng = split_cells(radio_map).conformal, np.random.default_rng([seed, _SCORING_STREAM])
    stage, done = f"Calibrating radii ({kind.__name__.lower()})", 0
    by_fold = []
    for hidden, rest in hidden_folds(radio_map, cells):
        work = partial(_simulate_fixes, kind(rest, sounder, model), radio_map, hidden)
        by_case = []
        for scores in in_threads(work, list(zip(cases, rng.spawn(len(cases)), strict=True))):
            by_case.append(scores)
            done += len(hidden)
            progress(stage, done, len(cells) * len(cases))
        by_fold.append(by_case)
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


def conformal_scores(estimator: Estimator, observations: Observations) -> Floats:
    """[score | error_m | misfit, fix] of prepared observations with true positions."""
    estimates = estimator.estimate(observations)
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
    return np.concatenate([conformal_scores(estimator, batch) for batch in batches], axis=1)
