"""Calibrate a scene on captures with known positions."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from localizer.arrays import Bools, Floats, Ints
from localizer.calibration.labelled import is_on_map, was_fitted_to
from localizer.errors import InputError
from localizer.inference.locating import Localizer, Ready
from localizer.parallel import in_threads
from localizer.progress import Progress, silent
from localizer.scenes.calibration.records import SceneCalibration
from localizer.scenes.calibration.scores import sets_of, walk_scores, walks_of
from localizer.scenes.calibration.timing import biases_of, fit_clock, fit_delays
from localizer.scenes.captures import SceneCaptures
from localizer.scenes.locating import SceneLocalizer

_FITTING_SHARE = 0.25  # Of the devices that could be scored.
_MAX_SCORED_SINGLES = 600  # Of the devices with one capture. More would only cost time.


def recalibrate_scene(
    stations: Mapping[str, Localizer],
    captures: SceneCaptures,
    earlier: SceneCalibration | None = None,
    *,
    seed: int = 0,
    progress: Progress = silent,
) -> SceneCalibration:
    """Some devices fit the delays and the clock's model, and the others give the scores.

    Without `device` and `time_s`, every row is a device of its own, and only fused radii are
    measured. The simulated sets of `earlier` stay, for the situations that were not measured.
    """
    scene = SceneLocalizer(stations)
    ready, true_xy_m = scene.set_up(captures), captures.true_xy_m
    is_labelled = _labelled_rows(ready, true_xy_m)
    true_xy_m[~is_labelled] = np.nan
    is_fresh = is_labelled.copy()
    for one in ready.values():
        is_fresh &= ~was_fitted_to(one.estimator.radio_map, one.trained.model, true_xy_m)
    fitting, scoring = _split_by_device(
        captures, is_labelled, is_fresh, np.random.default_rng(seed)
    )

    progress("Fitting the stations' delays", 0, 1)
    walk_of = walks_of(scene, captures, true_xy_m)
    biases = list(in_threads(lambda rows: biases_of(walk_of(rows)), fitting))
    delays = fit_delays(biases)
    timing_sigma_ns = 1e9 * min(map(captures.sigma_s_of, ready))
    fitted = SceneCalibration(delays=delays, clock=fit_clock(biases, delays, timing_sigma_ns))
    progress("Fitting the stations' delays", 1, 1)

    scored_xy_m = np.where(is_fresh[:, None], true_xy_m, np.nan)
    scored_walk_of, scores = walks_of(SceneLocalizer(stations, fitted), captures, scored_xy_m), []
    for found in in_threads(lambda rows: walk_scores(scored_walk_of(rows), fitted.clock), scoring):
        scores.append(found)
        progress("Measuring the scene's radii", len(scores), len(scoring))
    if not (measured := sets_of(scores, "measured")):
        raise InputError(
            f"Only {is_fresh.sum()} of the {len(captures)} rows have a true position on the map "
            "that no station has learned from or was fitted to. That is too few to measure a "
            "radius. Give a few hundred, from many devices."
        )
    simulated = [one for one in earlier.sets if one.basis == "simulated"] if earlier else []
    return replace(fitted, sets=(*measured, *simulated))


def _labelled_rows(ready: Mapping[str, Ready], true_xy_m: Floats) -> Bools:
    is_given = np.isfinite(true_xy_m).all(axis=1)
    if not is_given.any() or not ready:
        raise InputError("No row has a capture and a true position. Save x_m and y_m with them.")
    is_labelled = np.zeros(len(true_xy_m), bool)
    for one in ready.values():
        is_labelled[is_given] |= is_on_map(one.estimator.radio_map, true_xy_m[is_given])
    if is_labelled.sum() < is_given.sum() / 2:
        raise InputError(
            f"{is_given.sum() - is_labelled.sum()} of {is_given.sum()} true positions lie outside "
            "every map. Give x_m and y_m in metres, in the scene's frame."
        )
    return is_labelled


def _split_by_device(
    captures: SceneCaptures, is_labelled: Bools, is_fresh: Bools, rng: np.random.Generator
) -> tuple[list[Ints], list[Ints]]:
    """The rows of each device to fit to, and of each to score on.

    A device whose positions the stations have all seen cannot be scored, so it is fitted to.
    """
    devices = list(np.arange(len(captures))[:, None])
    if captures.device is not None and captures.time_s is not None:
        devices = list(captures.rows_by_device().values())
    devices = [devices[k] for k in rng.permutation(len(devices)) if is_labelled[devices[k]].any()]
    fitting = [rows for rows in devices if not is_fresh[rows].any()]
    walks = [rows for rows in devices if is_fresh[rows].any() and len(rows) > 1]
    singles = [rows for rows in devices if is_fresh[rows].any() and len(rows) == 1]
    fitted_walks = round(_FITTING_SHARE * len(walks))
    fitted_singles = max(round(_FITTING_SHARE * len(singles)) - len(fitting), 0)
    fitting += walks[:fitted_walks] + singles[:fitted_singles]
    return fitting, walks[fitted_walks:] + singles[fitted_singles:][:_MAX_SCORED_SINGLES]
