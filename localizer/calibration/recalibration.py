"""Calibrate on labelled captures: fit the hardware, loosen the model, and measure the radius."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import cast

from localizer.arrays import chunks_of
from localizer.calibration.conformal import Conformal
from localizer.calibration.correction import (
    corrected,
    corrected_estimator,
    corrected_ports,
    corrected_sounder,
)
from localizer.calibration.hardware.delay import fit_delay_s
from localizer.calibration.hardware.pointing import refine_pointing
from localizer.calibration.hardware.ports import fit_ports
from localizer.calibration.hardware.power_maps import fit_to_power_maps
from localizer.calibration.labelled import (
    MAX_FITTING_POSITIONS,
    evenly_thinned,
    labelled_captures,
    remembering,
    rows_where,
    split_by_position,
    was_learned_from,
    without_learned,
)
from localizer.calibration.measured import measured_sets
from localizer.calibration.records import Calibration, Correction, Trained
from localizer.calibration.training import simulated_sets
from localizer.errors import InputError
from localizer.maps.radio_map import RadioMap
from localizer.methods.engines import engine_of
from localizer.methods.likelihood.panel.estimator import PanelLikelihood
from localizer.methods.likelihood.panel.fitting.labelled import Labelled
from localizer.parallel import CHUNK, in_threads
from localizer.preparation.cleaning import prepare
from localizer.progress import Progress, silent
from localizer.radio.observations import Csi, Observations
from localizer.radio.sounder import Sounder

_POINTING_ROUNDS = 2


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
    model; they answer for the conditions that were not measured. Captures that the map has learned
    from fit it too well, so they only help to fit the hardware.
    """
    labelled = labelled_captures(radio_map, trained.sounder, captures)
    learned = rows_where(labelled, partial(was_learned_from, radio_map))
    fresh = without_learned(radio_map, labelled)
    if learned:
        reason = f"The map has learned from {sum(map(len, learned))} of the captures"
        if not fresh:
            raise InputError(f"{reason}, which is all of them. Give some from other positions.")
        warnings.warn(f"{reason}, so no radius is measured on those.", stacklevel=2)
    fitting, scoring = split_by_position(fresh, seed)
    progress("Fitting the station's hardware", 0, 1)
    for_hardware = [*fitting, *evenly_thinned(learned, MAX_FITTING_POSITIONS)]
    correction = fit_correction(radio_map, trained.sounder, for_hardware)
    progress("Fitting the station's hardware", 1, 1)
    installed = replace(trained, calibration=replace(trained.calibration, correction=correction))
    model = corrected_estimator(radio_map, installed).adapt(_cleaned(fitting, correction), progress)
    adapted = replace(trained, model=remembering(model, fitting))
    return calibrated(radio_map, adapted, correction, scoring, seed, progress)


def calibrated(
    radio_map: RadioMap,
    trained: Trained,
    correction: Correction,
    scoring: Sequence[Observations],
    seed: int,
    progress: Progress,
) -> Trained:
    """The model with a new calibration, for this map and this correction.

    It is measured on `scoring`, which may be empty, and simulated under the same conditions as the
    calibration that it replaces.
    """
    seen_map = corrected(radio_map, correction)
    sounder, model = corrected_sounder(trained.sounder, correction), trained.model
    kind = engine_of(trained.method, model.format_version).estimator_class()
    measured = []
    if scoring:
        clock_sigmas_s = Conformal(trained.calibration.sets, sounder).clock_sigmas_s
        scoring = [corrected_ports(batch, correction) for batch in scoring]
        measured = list(measured_sets(kind(seen_map, sounder, model), scoring, clock_sigmas_s))
    cases = [
        (one.condition, one.first_arrival_aligned)
        for one in trained.calibration.sets
        if one.basis == "simulated"
    ]
    simulated = simulated_sets(kind, seen_map, sounder, model, cases, seed, progress)
    return replace(
        trained, calibration=Calibration(sets=(*measured, *simulated), correction=correction)
    )


def fit_correction(
    radio_map: RadioMap, sounder: Sounder, captures: Sequence[Observations]
) -> Correction:
    """From captures with true positions, whose ports are in the sounder's order."""
    if sounder.kind == "power":
        return fit_to_power_maps(radio_map, _cleaned(captures, Correction()))
    correction = fit_ports(
        radio_map, sounder.array, cast(list[Csi], _cleaned(captures, Correction()))
    )
    for _ in range(_POINTING_ROUNDS):
        seen_map, seen = corrected(radio_map, correction), corrected_sounder(sounder, correction)
        labelled = _heard(seen_map, seen, _cleaned(captures, correction))
        correction = refine_pointing(seen_map, seen.array, labelled, correction)
    return replace(correction, delay_offset_s=fit_delay_s(labelled, sounder))


def _heard(
    seen_map: RadioMap, sounder: Sounder, prepared: Sequence[Observations]
) -> list[Labelled]:
    estimator = PanelLikelihood.doubtful(seen_map, sounder)
    chunks = [chunk for batch in prepared for chunk in chunks_of(batch, CHUNK)]
    labelled = chain.from_iterable(in_threads(estimator.labelled, chunks))
    return [one for one in labelled if one.evidence.is_heard]


def _cleaned(captures: Sequence[Observations], correction: Correction) -> list[Observations]:
    return [prepare(corrected_ports(batch, correction)).observations for batch in captures]
