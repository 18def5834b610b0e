"""From a map and a drive test to a learned map, with its model and its calibration."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np
from scipy.spatial import KDTree

from localizer.arrays import Floats, chunks_of
from localizer.calibration.correction import corrected, corrected_ports, corrected_sounder
from localizer.calibration.labelled import (
    MAX_FITTING_POSITIONS,
    evenly_thinned,
    labelled_captures,
    rows_where,
    was_learned_from,
    without_learned,
)
from localizer.calibration.recalibration import calibrated, fit_correction
from localizer.calibration.records import Correction, Trained
from localizer.errors import InputError
from localizer.inference.locating import Localizer
from localizer.learning.changes import with_cells_of
from localizer.learning.drafts import NONE_BEYOND_M, Corrector
from localizer.learning.holdout import Stretches
from localizer.learning.records import DEFAULT_POSITION_SIGMA_M, Learning
from localizer.learning.rounds import AS_TRACED, FOLDS, Sample, run_rounds
from localizer.maps.radio_map import RadioMap
from localizer.methods.interface import Model
from localizer.methods.likelihood.panel.estimator import (
    ENGINE,
    PanelLikelihood,
    fit_settings,
    fit_to_captures,
)
from localizer.methods.likelihood.panel.settings import Settings
from localizer.parallel import CHUNK, in_threads
from localizer.preparation.cleaning import prepare
from localizer.progress import Progress, silent
from localizer.radio.observations import Observations

_POSITION_SIGMAS_M = (0.001, 10.0)
_FEWEST_HEARD, _FEWEST_HEARD_HELD_OUT = 12, 3
_EXACT_LABEL_SPACINGS = 0.25  # Labels this good need no moving before the map's errors are sized.


def learn(
    radio_map: RadioMap,
    trained: Trained,
    captures: Sequence[Observations],
    *,
    position_sigma_m: float = DEFAULT_POSITION_SIGMA_M,
    seed: int = 0,
    progress: Progress = silent,
) -> Learning:
    """Correct the map's rays with CSI from known positions, and calibrate on other positions.

    `trained` names the sounder, and the conditions to calibrate. `position_sigma_m` is the standard
    deviation of a label's error, along each of x and y.
    """
    _require_learnable(trained, position_sigma_m)
    sounder = trained.sounder
    labelled = labelled_captures(radio_map, sounder, captures)
    stretches, learning, held_out = _split(radio_map, captures, labelled, seed)

    progress("Fitting the station's hardware", 0, 1)
    correction = fit_correction(radio_map, sounder, evenly_thinned(learning, MAX_FITTING_POSITIONS))
    progress("Fitting the station's hardware", 1, 1)
    # Rays keep their true delays. The station's own delay is taken off the triggers instead.
    turned = corrected(radio_map, replace(correction, delay_offset_s=0.0))
    doubtful = PanelLikelihood.doubtful(turned, corrected_sounder(sounder, correction))
    samples = _samples(doubtful, learning, correction, stretches, progress)
    traced_settings = _how_wrong(doubtful, samples, position_sigma_m, progress)

    label_xy_m = np.concatenate([batch.true_xy_m for batch in learning])
    away_m = KDTree(label_xy_m).query(radio_map.xy_m)[0]
    near = np.flatnonzero(
        away_m < max(NONE_BEYOND_M + 3 * position_sigma_m, 4 * radio_map.spacing_m)
    )
    corrector = Corrector(turned.take(near), doubtful.sounder, traced_settings, position_sigma_m)
    rounds = run_rounds(corrector, samples, traced_settings, progress)
    settings = fit_settings(
        rounds.unseen_by_their_map(samples), rounds.settings, progress, AS_TRACED
    )
    learned_map = with_cells_of(radio_map, near, rounds.whole.radio_map, label_xy_m)

    later = replace(correction, delay_offset_s=correction.delay_offset_s + rounds.whole.later_s)
    after = calibrated(
        learned_map, replace(trained, model=_model(settings)), later, held_out, seed, progress
    )
    before = replace(
        after,
        model=_model(traced_settings),
        calibration=replace(after.calibration, correction=correction),
    )
    before_m, after_m = _errors_m(
        Localizer(radio_map, [before]), Localizer(learned_map, [after]), held_out
    )
    return Learning(
        radio_map=learned_map,
        trained=after,
        captures=len(samples),
        added_rays=len(learned_map.rays.delay_s) - len(radio_map.rays.delay_s),
        position_sigma_m=position_sigma_m,
        before_m=before_m,
        after_m=after_m,
    )


def _require_learnable(trained: Trained, position_sigma_m: float) -> None:
    if trained.sounder.kind != "csi" or trained.method != "likelihood":
        raise InputError(
            "Learning needs CSI and a model of the likelihood method, but this is "
            f"{trained.method} for {trained.sounder}. For anything else, calibrate instead."
        )
    least_m, most_m = _POSITION_SIGMAS_M
    if not least_m <= position_sigma_m <= most_m:
        raise InputError(
            f"The labels' error is given as {position_sigma_m:g} m. Give its standard deviation "
            f"along each axis, from {least_m:g} to {most_m:g} m."
        )


def _split(
    radio_map: RadioMap, given: Sequence[Observations], labelled: Sequence[Observations], seed: int
) -> tuple[Stretches, list[Observations], list[Observations]]:
    """The stretches, the captures to learn from, and those to hold out.

    Stretches are cut from all that were given, since what is usable differs between stations.
    """
    fresh = without_learned(radio_map, labelled)
    if known := sum(map(len, labelled)) - sum(map(len, fresh)):
        warnings.warn(
            f"Left out {known} captures that this map has learned from already.", stacklevel=3
        )
    xy_m = np.concatenate([batch.true_xy_m for batch in given])
    stretches = Stretches.of(xy_m[~was_learned_from(radio_map, xy_m)], seed)
    learning = rows_where(fresh, lambda xy_m: ~stretches.is_held_out[stretches.positions_of(xy_m)])
    held_out = rows_where(fresh, lambda xy_m: stretches.is_held_out[stretches.positions_of(xy_m)])
    if not (learning and held_out):
        raise InputError(
            f"Only {sum(map(len, fresh))} of the captures are usable and on the map, which is too "
            "few to learn from some and score on others. Give more."
        )
    return stretches, learning, held_out


def _samples(
    estimator: PanelLikelihood,
    captures: Sequence[Observations],
    correction: Correction,
    stretches: Stretches,
    progress: Progress,
) -> list[Sample]:
    """Those that the station heard. Only enough to fit the settings to keep their raw values."""
    chunks = [chunk for batch in captures for chunk in chunks_of(batch, CHUNK)]
    stride = -(-sum(map(len, chunks)) // MAX_FITTING_POSITIONS)
    fold = np.zeros(len(stretches.stretch), np.int64)
    kept = ~stretches.is_held_out
    fold[kept] = np.unique(stretches.stretch[kept], return_inverse=True)[1] % FOLDS

    def read(chunk: Observations) -> list[Sample]:
        prepared = prepare(corrected_ports(chunk, correction)).observations
        folds = fold[stretches.positions_of(prepared.true_xy_m)]
        return [
            Sample(
                peaks=one.evidence.peaks.without_samples() if row % stride else one.evidence.peaks,
                trigger_s=one.evidence.trigger_s - correction.delay_offset_s,
                xy_m=one.true_xy_m,
                clock_sigma_s=one.clock_sigma_s,
                fold=int(folds[row]),
            )
            for row, one in enumerate(estimator.labelled(prepared))
            if one.evidence.is_heard
        ]

    samples: list[Sample] = []
    for done, found in enumerate(in_threads(read, chunks), start=1):
        samples += found
        progress("Reading the captures' paths", done, len(chunks))
    if len(samples) < _FEWEST_HEARD:
        raise InputError(
            f"The station hears a signal in only {len(samples)} of the captures to learn from. "
            "Check that they are this station's, or give more from where it serves."
        )
    return samples


def _how_wrong(
    doubtful: PanelLikelihood,
    samples: Sequence[Sample],
    position_sigma_m: float,
    progress: Progress,
) -> Settings:
    """The settings that `calibrate` would fit, without blaming the labels' errors on the map."""
    labelled = [one.against(doubtful, 0.0) for one in samples if one.peaks.has_samples]
    if position_sigma_m > _EXACT_LABEL_SPACINGS * doubtful.table.spacing_m:
        labelled = [replace(one, true_xy_m=one.settled(position_sigma_m)[1]) for one in labelled]
    return fit_to_captures(labelled, progress)


def _model(settings: Settings) -> Model:
    return Model(settings=asdict(settings), format_version=ENGINE)


def _errors_m(before: Localizer, after: Localizer, captures: Sequence[Observations]) -> Floats:
    """[before | after, capture], of the captures in which both hear a signal."""
    parts = []
    for batch in captures:
        fixes = [one.locate_all(batch) for one in (before, after)]
        is_heard = np.isin([one.status for one in fixes], ["ok", "off_map"]).all(axis=0)
        error_m = np.linalg.norm([one.xy_m - batch.true_xy_m for one in fixes], axis=2)
        parts.append(error_m[:, is_heard])
    errors_m = np.hstack(parts)
    if errors_m.shape[1] < _FEWEST_HEARD_HELD_OUT:
        raise InputError(
            f"The station hears a signal in only {errors_m.shape[1]} of the held-out captures, so "
            "nothing can show whether learning helped. Give more from where it serves."
        )
    return errors_m
