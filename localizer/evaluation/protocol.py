"""Runs an evaluation. Every method locates the same queries, which none was trained on."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.spatial import KDTree

from localizer.calibration.conformal import require_alpha
from localizer.calibration.correction import corrected
from localizer.calibration.records import Trained
from localizer.calibration.training import fit_model
from localizer.errors import InputError
from localizer.evaluation.contestant import Contestant
from localizer.evaluation.partition import SAME_PLACE_M, hold_out
from localizer.evaluation.results import Evaluation, Outcome, Result
from localizer.evaluation.systems import BASELINE, System, choose_systems
from localizer.evaluation.trials import Trial, captured_trials, simulated_trial
from localizer.inference.locating import Localizer
from localizer.maps.radio_map import RadioMap
from localizer.preparation.cleaning import SNR_LIMITS_DB
from localizer.preparation.comb import warn_if_aliased
from localizer.progress import Progress, silent
from localizer.radio.observations import Observations
from localizer.radio.simulation import Channels
from localizer.radio.sounder import Condition, Sounder

DEFAULT_QUERIES = 1000
DEFAULT_CONDITIONS = (
    *(Condition(snr_db=snr_db) for snr_db in (20.0, 15.0, 10.0, 5.0, 0.0)),
    Condition(snr_db=10.0, snapshots=1),
)


def evaluate_survey(
    radio_map: RadioMap,
    sounder: Sounder,
    *,
    methods: Sequence[str] | None = None,
    conditions: Sequence[Condition] | None = None,
    queries: int = DEFAULT_QUERIES,
    alpha: float = 0.1,
    seed: int = 0,
    progress: Progress = silent,
) -> Evaluation:
    """Hold out every other receiver, train on the rest, and locate up to `queries` of them."""
    systems = choose_systems(methods)
    conditions = list(dict.fromkeys(conditions or DEFAULT_CONDITIONS))
    _require_valid_arguments(alpha, seed, conditions)
    kept, channels = draw_queries(radio_map, queries, seed)
    trials = [simulated_trial(channels, sounder, one, seed) for one in conditions]
    outcomes = _run(systems, kept, sounder, trials, {}, alpha, seed, progress)
    return _summed_up("survey", kept, sounder, outcomes, alpha, seed)


def evaluate_captures(
    radio_map: RadioMap,
    captures: Observations,
    trained: Sequence[Trained] = (),
    *,
    methods: Sequence[str] | None = None,
    alpha: float = 0.1,
    seed: int = 0,
    progress: Progress = silent,
) -> Evaluation:
    """Locate labelled captures on the whole map.

    A method in `trained` answers with its model and calibration, as it would in service. The
    others are trained here, on the map alone.
    """
    systems, sounder = choose_systems(methods), captures.sounder
    _require_valid_arguments(alpha, seed, [])
    trials = captured_trials(captures)
    localizer = Localizer(radio_map, trained)
    ready = {
        one.method: localizer.choose(sounder, one.method)
        for one in trained
        if one.sounder.matches(sounder) and any(s.name == one.method for s in systems)
    }
    caveats = list(_caveats(radio_map, captures, list(ready.values())))
    for caveat in caveats:
        warnings.warn(caveat, stacklevel=2)
    outcomes = _run(systems, radio_map, sounder, trials, ready, alpha, seed, progress)
    return replace(
        _summed_up("captures", radio_map, sounder, outcomes, alpha, seed), caveats=caveats
    )


def draw_queries(radio_map: RadioMap, queries: int, seed: int) -> tuple[RadioMap, Channels]:
    """Return the map without the held-out receivers, and the rays of up to `queries` of them."""
    if queries < 1:
        raise InputError(f"Cannot evaluate {queries} queries. Ask for a few hundred.")
    kept, held_out = hold_out(radio_map)
    drawn = np.random.default_rng(seed).permutation(len(held_out))[:queries]
    return kept, Channels.of(held_out, drawn)


def _run(
    systems: Sequence[System],
    radio_map: RadioMap,
    sounder: Sounder,
    trials: Sequence[Trial],
    ready: dict[str, Trained],
    alpha: float,
    seed: int,
    progress: Progress,
) -> list[Sequence[Outcome]]:
    """Fit, calibrate and run each system. Returns the outcomes as [trial][system]."""
    warn_if_aliased(radio_map, sounder)
    models, by_system = {}, []
    for done, system in enumerate(systems):
        progress("Evaluating methods", done, len(systems))
        if stored := ready.get(system.name):
            calibration = stored.calibration
            seen_map = corrected(radio_map, calibration.correction)
            contestant = Contestant(system, seen_map, stored.sounder, stored.model)
        else:
            if system.model_name not in models:
                kind = system.estimator_class()
                models[system.model_name] = fit_model(kind, radio_map, sounder, seed, progress)
            contestant = Contestant(system, radio_map, sounder, models[system.model_name])
            calibration = contestant.calibrate([one.condition for one in trials], seed, progress)
        by_system.append([contestant.answer(trial, calibration, alpha) for trial in trials])
    progress("Evaluating methods", len(systems), len(systems))
    return list(zip(*by_system, strict=True))


def _summed_up(
    source: Literal["survey", "captures"],
    radio_map: RadioMap,
    sounder: Sounder,
    by_trial: Sequence[Sequence[Outcome]],
    alpha: float,
    seed: int,
) -> Evaluation:
    results = []
    for outcomes in by_trial:
        baseline = next(one for one in outcomes if one.method == BASELINE)
        results += [Result.of(one, baseline, seed) for one in outcomes]
    return Evaluation(
        source=source,
        sounder=sounder,
        seed=seed,
        alpha=alpha,
        baseline=BASELINE,
        map_xy_m=radio_map.xy_m,
        results=results,
        outcomes=[one for outcomes in by_trial for one in outcomes],
    )


def _require_valid_arguments(alpha: float, seed: int, conditions: Sequence[Condition]) -> None:
    """Check the arguments now, so that a mistake does not surface after minutes of training."""
    require_alpha(alpha)
    if not 0 <= seed < 2**63:
        raise InputError(f"The seed is {seed}. Give a whole number from 0 to 2^63 - 1.")
    low_db, high_db = SNR_LIMITS_DB
    for condition in conditions:
        if not (1 <= condition.snapshots <= 1024 and low_db <= condition.snr_db <= high_db):
            raise InputError(
                f"Cannot evaluate at {condition}. Ask for {low_db:g} to {high_db:g} dB and 1 to "
                "1024 snapshots."
            )


def _caveats(
    radio_map: RadioMap, captures: Observations, ready: Sequence[Trained]
) -> Iterator[str]:
    """Yield a warning for each reason why these captures may give figures that are too good."""
    xy_m = captures.true_xy_m[np.isfinite(captures.true_xy_m).all(axis=1)]
    if on_cells := (KDTree(radio_map.xy_m).query(xy_m)[0] < SAME_PLACE_M).sum():
        yield (
            f"{on_cells} of {len(xy_m)} captures lie exactly on a cell of the map. If they were "
            "simulated from it, each can match itself, and the errors are too low."
        )
    if measured := [one.method for one in ready if one.calibration.basis == "measured"]:
        yield (
            f"The calibration of {' and '.join(measured)} rests on captures. These figures hold "
            "only if it was made from other captures than these."
        )
