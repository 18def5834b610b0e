"""Runs an evaluation. Every method locates the same queries, which none was trained on."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.spatial import KDTree

from localizer.calibration.conformal import require_alpha
from localizer.calibration.labelled import was_learned_from
from localizer.calibration.records import Calibration, Trained
from localizer.calibration.training import fit_model, trainable
from localizer.errors import InputError
from localizer.evaluation.conditions import conditions_for, distinct
from localizer.evaluation.contestant import Contestant
from localizer.evaluation.cramer_rao import PositionBound
from localizer.evaluation.partition import SAME_PLACE_M, hold_out
from localizer.evaluation.results import Evaluation, Outcome, Result
from localizer.evaluation.setups import Setup, setup_for_captures
from localizer.evaluation.systems import BASELINE, System, choose_systems
from localizer.evaluation.trials import Trial, captured_trials, simulated_trial
from localizer.maps.radio_map import RadioMap
from localizer.preparation.cleaning import SNR_LIMITS_DB
from localizer.preparation.comb import warn_if_aliased
from localizer.progress import Progress, silent
from localizer.radio.observations import Observations
from localizer.radio.simulation import Channels
from localizer.radio.sounder import Condition, Sounder

DEFAULT_QUERIES = 1000
_MAX_CLOCK_SIGMA_S = 1e-3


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
    sounder = trainable(sounder.at_carrier(radio_map.carrier_hz))
    systems = choose_systems(methods, sounder)
    conditions = distinct(conditions or conditions_for(sounder))
    _require_valid_arguments(alpha, seed, conditions)
    kept, channels = draw_queries(radio_map, queries, seed)
    trials = [simulated_trial(channels, sounder, one, seed) for one in conditions]
    outcomes = _run(systems, Setup(kept, sounder), {}, trials, alpha, seed, progress)
    return _summed_up("survey", Setup(radio_map, sounder), kept, trials, outcomes, alpha, seed)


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
    others are trained here, on the map alone. Captures that the map has learned from are left out.
    """
    is_known = was_learned_from(radio_map, captures.true_xy_m)
    if is_known.any():
        reason = f"The map has learned from {is_known.sum()} of the {len(captures)} captures"
        if is_known.all():
            raise InputError(f"{reason}. Evaluate it on captures from other positions.")
        warnings.warn(f"{reason}, so those are left out.", stacklevel=2)
        captures = captures[~is_known]
    setup, stored = setup_for_captures(radio_map, captures.sounder, trained)
    systems = choose_systems(methods, setup.sounder)
    _require_valid_arguments(alpha, seed, [])
    ready = {one.name: stored[one.name] for one in systems if one.name in stored}
    setups = [setup, *(Setup.of(radio_map, one) for one in ready.values())]
    trials = captured_trials(captures, [one.as_expected for one in setups])
    caveats = list(_caveats(radio_map, captures, list(ready.values())))
    for caveat in caveats:
        warnings.warn(caveat, stacklevel=2)
    outcomes = _run(systems, setup, ready, trials, alpha, seed, progress)
    evaluation = _summed_up("captures", setup, radio_map, trials, outcomes, alpha, seed)
    return replace(evaluation, caveats=caveats)


def draw_queries(radio_map: RadioMap, queries: int, seed: int) -> tuple[RadioMap, Channels]:
    """Return the map without the held-out receivers, and the rays of up to `queries` of them."""
    if queries < 1:
        raise InputError(f"Cannot evaluate {queries} queries. Ask for a few hundred.")
    kept, held_out = hold_out(radio_map)
    drawn = np.random.default_rng(seed).permutation(len(held_out))[:queries]
    return kept, Channels.of(held_out, drawn)


def _run(
    systems: Sequence[System],
    setup: Setup,
    ready: dict[str, Trained],
    trials: Sequence[Trial],
    alpha: float,
    seed: int,
    progress: Progress,
) -> list[Sequence[Outcome]]:
    """Fit, calibrate and run each system. Returns the outcomes as [trial][system]."""
    radio_map, sounder = setup.as_installed()
    warn_if_aliased(radio_map, sounder)
    conditions = [one.condition for one in trials]
    models, by_system = {}, []
    for done, system in enumerate(systems):
        progress("Evaluating methods", done, len(systems))
        if stored := ready.get(system.name):
            view = Setup.of(setup.radio_map, stored).as_expected
            contestant = Contestant.of_stored(system, setup.radio_map, stored)
            calibrations = [stored.calibration] * len(trials)
        else:
            if system.model_name not in models:
                kind = system.estimator_class(sounder)
                models[system.model_name] = fit_model(kind, radio_map, sounder, seed, progress)
            view = setup.as_expected
            contestant = Contestant(system, radio_map, sounder, models[system.model_name])
            calibration = contestant.calibrate(conditions, seed, progress)
            calibrations = [_with_clock_of(one, calibration) for one in conditions]
        by_system.append(
            [
                contestant.answer(trial.seen_through(view), calibration, alpha)
                for trial, calibration in zip(trials, calibrations, strict=True)
            ]
        )
    progress("Evaluating methods", len(systems), len(systems))
    return list(zip(*by_system, strict=True))


def _with_clock_of(condition: Condition, calibration: Calibration) -> Calibration:
    """Keep the sets with this condition's clock, so that a better clock's never answer for it."""
    sigma_s = condition.clock_sigma_s
    sets = tuple(one for one in calibration.sets if one.condition.clock_sigma_s == sigma_s)
    return replace(calibration, sets=sets)


def _summed_up(
    source: Literal["survey", "captures"],
    setup: Setup,
    matched_map: RadioMap,
    trials: Sequence[Trial],
    by_trial: Sequence[Sequence[Outcome]],
    alpha: float,
    seed: int,
) -> Evaluation:
    """Add the bound and sum up. The bound reads the setup's whole map, and no method sees it."""
    whole_map, sounder = setup.as_installed()
    tree = KDTree(whole_map.xy_m, balanced_tree=False)
    results, outcomes = [], []
    for trial, answers in zip(trials, by_trial, strict=True):
        baseline = next(one for one in answers if one.method == BASELINE)
        bound = PositionBound.at(whole_map, sounder, tree.query(baseline.true_xy_m)[1])
        bound_m = bound.rms_m(trial.condition, trial.snr_db)
        bounded = [replace(one, bound_m=bound_m) for one in answers]
        outcomes += bounded
        results += [Result.of(one, baseline, seed) for one in bounded]
    return Evaluation(
        source=source,
        sounder=setup.sounder,
        seed=seed,
        alpha=alpha,
        baseline=BASELINE,
        map_xy_m=matched_map.xy_m,
        results=results,
        outcomes=outcomes,
        bound=PositionBound.over(whole_map, sounder),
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
        if not 0 <= condition.clock_sigma_s <= _MAX_CLOCK_SIGMA_S:
            raise InputError(
                f"Cannot evaluate at {condition}. Ask for a clock error of at most a millisecond, "
                "or for no synchronization."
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
