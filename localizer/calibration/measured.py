"""Calibration sets from real captures, grouped by their clock, snapshots and SNR."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from localizer.arrays import Floats, chunks_of
from localizer.calibration.conformal import clock_classes, heard_and_snr_db, radius_snr_db
from localizer.calibration.records import CalibrationSet
from localizer.calibration.training import conformal_scores
from localizer.methods.interface import Estimator
from localizer.parallel import CHUNK, in_threads
from localizer.preparation.cleaning import prepare
from localizer.radio.observations import Observations
from localizer.radio.sounder import Condition

_SNR_STEP_DB = 5.0
_MIN_GROUP_SIZE = 20  # A few stray captures must not make their condition's radius infinite.
_MIN_SET_SIZE = 60  # Thinner SNR bins join a neighbour.


def measured_sets(
    estimator: Estimator, captures: Sequence[Observations], clock_sigmas_s: Sequence[float]
) -> Iterator[CalibrationSet]:
    """From labelled captures that nothing was fitted to, for these calibrated clocks."""
    chunks = [chunk for batch in captures for chunk in chunks_of(batch, CHUNK)]
    groups: dict[tuple[int, float, bool], list[Floats]] = defaultdict(list)
    for seen, scores in in_threads(partial(_scored, estimator), chunks):
        class_s = clock_classes(seen, clock_sigmas_s)
        for clock_s in set(class_s.tolist()):
            key = (seen.snapshots, clock_s, seen.sounder.first_arrival_aligned)
            groups[key].append(scores[:, class_s == clock_s])
    joined = {key: np.concatenate(parts, axis=1) for key, parts in groups.items()}
    enough = min(_MIN_GROUP_SIZE, max(rows.shape[1] for rows in joined.values()))
    for (snapshots, clock_s, aligned), rows in joined.items():
        synchronized = math.isfinite(clock_s)
        if rows.shape[1] < enough:
            warnings.warn(
                f"Too few {'' if synchronized else 'un'}synchronized captures have {snapshots} "
                "snapshots to measure a radius. Those fixes keep a simulated one.",
                stacklevel=3,
            )
            continue
        is_own_clock = not synchronized or clock_s == estimator.sounder.clock_sigma_s
        level_db = _snr_levels_db(rows[0])
        for snr_db in np.unique(level_db).tolist():
            score, error_m, misfit = rows[1:, level_db == snr_db].astype(np.float32)
            yield CalibrationSet(
                condition=Condition(
                    snr_db=snr_db,
                    snapshots=snapshots,
                    synchronized=synchronized,
                    clock_sigma_s=0.0 if is_own_clock else clock_s,
                ),
                first_arrival_aligned=aligned,
                basis="measured",
                score=score,
                error_m=error_m,
                misfit=misfit,
            )


def _scored(estimator: Estimator, captures: Observations) -> tuple[Observations, Floats]:
    """The usable captures, and their [SNR | score | error_m | misfit, capture]."""
    prepared = prepare(captures)
    seen = prepared.observations
    if not len(seen):
        return seen, np.empty((4, 0))
    estimates = estimator.estimate(seen)
    snr_db = radius_snr_db(prepared, *heard_and_snr_db(prepared, estimates))
    return seen, np.vstack([snr_db, conformal_scores(estimates, seen)])


def _snr_levels_db(snr_db: Floats) -> Floats:
    """[capture]: the nearest of the SNR levels that hold enough captures."""
    levels_db, counts = np.unique((snr_db / _SNR_STEP_DB).round(), return_counts=True)
    levels_db = _SNR_STEP_DB * levels_db[counts >= min(_MIN_SET_SIZE, counts.max())]
    return levels_db[abs(snr_db[:, None] - levels_db).argmin(axis=1)]
