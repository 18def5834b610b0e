"""Fit a method to a map, and calibrate it on simulated fixes of cells hidden from that map."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.calibration import Calibration, CalibrationSet, Trained
from localizer.csi import as_prepared, warn_if_aliased
from localizer.holdout import hidden_folds, standing_split
from localizer.method import Estimator, Model, estimator_class
from localizer.observation import Observations
from localizer.parallel import in_threads
from localizer.preparation import prepare
from localizer.progress import Progress, silent
from localizer.radiomap import RadioMap
from localizer.simulation import Channels, render
from localizer.sounder import Condition, Sounder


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
    return train_estimator(
        radio_map,
        sounder,
        estimator_class(method),
        method,
        seed=seed,
        conditions=conditions,
        progress=progress,
    )


def train_estimator(
    radio_map: RadioMap,
    sounder: Sounder,
    kind: type[Estimator],
    name: str,
    *,
    seed: int = 0,
    conditions: Sequence[Condition] | None = None,
    progress: Progress = silent,
) -> Trained:
    """`train` for any estimator, such as a baseline."""
    fit_rng, calibration_rng = np.random.default_rng(seed).spawn(3)[1:]
    split = standing_split(radio_map)
    warn_if_aliased(radio_map, sounder)
    model = kind.fit(radio_map, as_prepared(sounder), split, fit_rng, progress)
    cases = [(one, sounder.first_arrival_aligned) for one in conditions or CONDITIONS]
    if conditions is None and sounder.kind == "power":
        cases += [(one, not sounder.first_arrival_aligned) for one in _OTHER_ALIGNMENT]
    sets = simulated_sets(
        radio_map, sounder, kind, model, split.conformal, cases, calibration_rng, progress
    )
    return Trained(method=name, sounder=sounder, model=model, calibration=Calibration(sets=sets))


def simulated_sets(
    radio_map: RadioMap,
    sounder: Sounder,
    kind: type[Estimator],
    model: Model,
    cells: Ints,
    cases: Sequence[tuple[Condition, bool]],
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[CalibrationSet, ...]:
    """One set for each case: a condition, and whether its maps are aligned on the first arrival."""
    stage, done = f"Calibrating radii ({kind.__name__.lower()})", 0
    by_fold = []
    for hidden, rest in hidden_folds(radio_map, cells):
        work = partial(_simulate_fixes, kind(rest, sounder, model), Channels.of(radio_map, hidden))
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
    estimator: Estimator,
    channels: Channels,
    task: tuple[tuple[Condition, bool], np.random.Generator],
) -> Floats:
    (condition, aligned), rng = task
    sounder = replace(as_prepared(estimator.sounder), first_arrival_aligned=aligned)
    step = max(1, 2**22 // (condition.snapshots * sounder.antennas * sounder.delay_count))
    scores = []
    for start in range(0, len(channels), step):
        observations = render(channels[start : start + step], sounder, condition, rng)
        if sounder.kind == "csi":  # Receivers seldom state it, so calibrate the estimate too.
            observations = observations.with_values(snr_db=observations.snr_db * np.nan)
        scores.append(conformal_scores(estimator, prepare(observations).observations))
    return np.concatenate(scores, axis=1)
