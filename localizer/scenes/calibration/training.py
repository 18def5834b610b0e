"""Calibrate a scene's radii on simulated devices, whose cells are hidden from every map."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import cycle

import numpy as np

from localizer.calibration.correction import corrected, corrected_sounder
from localizer.calibration.records import Correction, Trained
from localizer.errors import NotTrainedError
from localizer.inference.locating import Localizer
from localizer.maps.radio_map import RadioMap
from localizer.methods.likelihood.panel.estimator import ENGINE
from localizer.parallel import in_threads
from localizer.progress import Progress, silent
from localizer.scenes.calibration.records import SceneCalibration
from localizer.scenes.calibration.scores import Scores, sets_of, walk_scores, walks_of
from localizer.scenes.calibration.walks import (
    Route,
    draw_routes,
    simulate_routes,
    without_cells_near,
)
from localizer.scenes.locating import SceneLocalizer

DEVICES = 40
_STEPS = 14
# Captures from one place share the map's error there, so a track that has many is too sure.
_CAPTURES_PER_CELL = (1, 2, 2)
_HIDDEN_SHARE = 0.08  # Of the smallest map, at a time. More would thin the maps out.


def train_scene(
    stations: Mapping[str, Localizer],
    *,
    devices: int = DEVICES,
    seed: int = 0,
    progress: Progress = silent,
) -> SceneCalibration:
    """For the stations' preferred CSI models. Stations without one are left out."""
    installed = {name: found for name, one in stations.items() if (found := _as_installed(one))}
    if not installed:
        raise NotTrainedError(
            "No station of the scene has a likelihood model for CSI that can be fused. "
            "Train one for each station's sounder."
        )
    rng, scores = np.random.default_rng(seed), []
    progress("Calibrating the scene's radii", 0, devices)
    for routes in _folds(installed, devices, rng):
        scores += _simulated_scores(installed, routes, rng)
        progress("Calibrating the scene's radii", len(scores), devices)
    return SceneCalibration(sets=sets_of(scores, "simulated"))


Installed = Mapping[str, tuple[RadioMap, Trained]]


def _as_installed(localizer: Localizer) -> tuple[RadioMap, Trained] | None:
    """The map and the model with the station's correction built in, as simulation has no errors."""
    for trained in localizer.trained:
        if (trained.method, trained.model.format_version) == ("likelihood", ENGINE):
            correction = trained.calibration.correction
            return corrected(localizer.radio_map, correction), replace(
                trained,
                sounder=corrected_sounder(trained.sounder, correction),
                calibration=replace(trained.calibration, correction=Correction()),
            )
    return None


def _folds(installed: Installed, devices: int, rng: np.random.Generator) -> Iterator[list[Route]]:
    """Routes that may be hidden together. Each starts on a map, chosen by its number of cells."""
    maps = [radio_map for radio_map, _ in installed.values()]
    cells = np.array([len(one) for one in maps])
    hidden = max(round(_HIDDEN_SHARE * cells.min()), 1)
    steps = int(np.clip(hidden, 4, _STEPS))
    counts = rng.multinomial(devices, cells / cells.sum())
    routes = [
        one
        for radio_map, count in zip(maps, counts, strict=True)
        if count
        for one in draw_routes(radio_map, count, steps, rng)
    ]
    routes = [one.lingering(repeats) for one, repeats in zip(routes, cycle(_CAPTURES_PER_CELL))]
    per_fold = max(hidden // steps, 1)
    return (routes[start : start + per_fold] for start in range(0, devices, per_fold))


def _simulated_scores(
    installed: Installed, routes: list[Route], rng: np.random.Generator
) -> list[Scores]:
    xy_m = np.concatenate([route.xy_m for route in routes])
    rest = {name: without_cells_near(radio_map, xy_m) for name, (radio_map, _) in installed.items()}
    # A station that loses no cell is nowhere near these routes.
    near = {name: one for name, one in installed.items() if 0 < len(rest[name]) < len(one[0])}
    captures = simulate_routes(
        {name: (one[0], one[1].sounder) for name, one in near.items()}, routes, rng
    )
    scene = SceneLocalizer(
        {
            name: Localizer(
                rest[name], [replace(one[1], sounder=captures.by_station[name].sounder)]
            )
            for name, one in near.items()
        }
    )
    walk_of = walks_of(scene, captures, captures.true_xy_m)
    scored = partial(walk_scores, clock=scene.calibration.clock)
    return list(
        in_threads(lambda rows: scored(walk_of(rows)), list(captures.rows_by_device().values()))
    )
