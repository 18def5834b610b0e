"""Calibrate on labelled captures: correct the map, loosen the model, and measure the radius."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from localizer.arrays import Floats, chunks_of
from localizer.calibration.conformal import counts_as_synchronized
from localizer.calibration.correction import corrected, fit_correction
from localizer.calibration.records import Calibration, CalibrationSet, Trained
from localizer.calibration.training import conformal_scores, simulated_sets
from localizer.errors import InputError
from localizer.maps.radio_map import RadioMap
from localizer.methods.engines import engine_of
from localizer.methods.interface import Estimator
from localizer.parallel import CHUNK, in_threads
from localizer.preparation.cleaning import prepare
from localizer.progress import Progress, silent
from localizer.radio.observations import Observations
from localizer.radio.sounder import Condition

MIN_POSITIONS = 15
MAX_FITTING_POSITIONS = 400
_FITTING_SHARE = 0.3
_ON_MAP_SPACINGS = 3.0
_SNR_STEP_DB = 5.0
_MIN_GROUP_SIZE = 20  # A few stray captures must not make their condition's radius infinite.
_MIN_SET_SIZE = 60  # Thinner SNR bins join a neighbour.


def recalibrate(
    radio_map: RadioMap,
    trained: Trained,
    captures: Sequence[Observations],
    *,
    seed: int = 0,
    progress: Progress = silent,
) -> Trained:
    """Some positions fit the correction and the model; the others give the conformal scores.

    The captures replace earlier measured sets. The simulated sets are made again for the new
    model; they answer for the conditions that were not measured.
    """
    labelled = _labelled(radio_map, trained, captures)
    fitting, scoring = _split_by_position(labelled, np.random.default_rng(seed))
    progress("Fitting pointing and delay offset", 0, 1)
    correction = fit_correction(radio_map, fitting)
    progress("Fitting pointing and delay offset", 1, 1)
    seen_map = corrected(radio_map, correction)
    kind = engine_of(trained.method, trained.model.format_version).estimator_class()
    model = kind(seen_map, trained.sounder, trained.model).adapt(fitting, progress)
    measured = _measured_sets(kind(seen_map, trained.sounder, model), scoring)
    cases = [
        (one.condition, one.first_arrival_aligned)
        for one in trained.calibration.sets
        if one.basis == "simulated"
    ]
    simulated = simulated_sets(kind, seen_map, trained.sounder, model, cases, seed, progress)
    calibration = Calibration(sets=(*measured, *simulated), correction=correction)
    return replace(trained, model=model, calibration=calibration)


def _labelled(
    radio_map: RadioMap, trained: Trained, captures: Sequence[Observations]
) -> list[Observations]:
    """The captures that are usable, labelled and on the map, prepared."""
    tree = KDTree(radio_map.xy_m, balanced_tree=False)
    kept, given, labelled = [], 0, 0
    for batch in captures:
        if not trained.sounder.matches(batch.sounder):
            raise InputError(
                f"These captures are {batch.sounder}, but the model is for {trained.sounder}. "
                "Calibrate one sounder at a time."
            )
        given += len(batch)
        batch = prepare(batch[np.isfinite(batch.x_m + batch.y_m)]).observations
        labelled += len(batch)
        kept.append(batch[tree.query(batch.true_xy_m)[0] <= _ON_MAP_SPACINGS * radio_map.spacing_m])
    on_map = sum(map(len, kept))
    if not labelled:
        raise InputError(
            f"None of the {given} captures is usable and has a true position. "
            "Save x_m and y_m with them."
        )
    if on_map < labelled / 2:
        raise InputError(
            f"{labelled - on_map} of {labelled} true positions lie outside the map. "
            "Give x_m and y_m in metres, in the scene's frame."
        )
    reasons = {
        "unusable or without a position": given - labelled,
        "outside the map": labelled - on_map,
    }
    for reason, count in reasons.items():
        if count:
            warnings.warn(f"Left out {count} of {given} captures: {reason}.", stacklevel=3)
    return [batch for batch in kept if len(batch)]


def _split_by_position(
    captures: Sequence[Observations], rng: np.random.Generator
) -> tuple[list[Observations], list[Observations]]:
    xy_m = np.concatenate([batch.true_xy_m for batch in captures])
    positions_m, position = np.unique(xy_m.round(2), axis=0, return_inverse=True)
    if len(positions_m) < MIN_POSITIONS:
        raise InputError(
            f"The captures come from {len(positions_m)} positions. Calibration needs at least "
            f"{MIN_POSITIONS}, and some hundreds across the map for a tight radius."
        )
    count = min(MAX_FITTING_POSITIONS, round(_FITTING_SHARE * len(positions_m)))
    fits = rng.permutation(len(positions_m))[position.ravel()] < count
    by_batch = np.split(fits, np.cumsum([len(batch) for batch in captures])[:-1])
    pairs = list(zip(captures, by_batch, strict=True))
    return (
        [batch[rows] for batch, rows in pairs if rows.any()],
        [batch[~rows] for batch, rows in pairs if not rows.all()],
    )


def _measured_sets(
    estimator: Estimator, captures: Sequence[Observations]
) -> Iterator[CalibrationSet]:
    chunks = [chunk for batch in captures for chunk in chunks_of(batch, CHUNK)]
    groups: dict[tuple[int, bool, bool], list[Floats]] = defaultdict(list)
    scored = in_threads(partial(conformal_scores, estimator), chunks)
    for scores, chunk in zip(scored, chunks, strict=True):
        synchronized = counts_as_synchronized(chunk, estimator.sounder)
        for clock in set(synchronized.tolist()):
            rows = np.vstack([chunk.snr_db, scores])[:, synchronized == clock]
            groups[chunk.snapshots, clock, chunk.sounder.first_arrival_aligned].append(rows)
    joined = {key: np.concatenate(parts, axis=1) for key, parts in groups.items()}
    enough = min(_MIN_GROUP_SIZE, max(rows.shape[1] for rows in joined.values()))
    for (snapshots, clock, aligned), rows in joined.items():
        if rows.shape[1] < enough:
            warnings.warn(
                f"Too few {'' if clock else 'un'}synchronized captures have {snapshots} snapshots "
                "to measure a radius. Those fixes keep a simulated one.",
                stacklevel=3,
            )
            continue
        level_db = _snr_levels_db(rows[0])
        for snr_db in np.unique(level_db).tolist():
            score, error_m, misfit = rows[1:, level_db == snr_db].astype(np.float32)
            yield CalibrationSet(
                condition=Condition(snr_db=snr_db, snapshots=snapshots, synchronized=clock),
                first_arrival_aligned=aligned,
                basis="measured",
                score=score,
                error_m=error_m,
                misfit=misfit,
            )


def _snr_levels_db(snr_db: Floats) -> Floats:
    """[capture]: the nearest of the SNR levels that hold enough captures."""
    levels_db, counts = np.unique((snr_db / _SNR_STEP_DB).round(), return_counts=True)
    levels_db = _SNR_STEP_DB * levels_db[counts >= min(_MIN_SET_SIZE, counts.max())]
    return levels_db[abs(snr_db[:, None] - levels_db).argmin(axis=1)]
