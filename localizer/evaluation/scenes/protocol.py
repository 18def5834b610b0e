"""Measure a scene on simulated routes, or on captures with true positions."""

from collections.abc import Mapping

import numpy as np

from localizer.calibration.conditions import PHONE_CLOCK_SIGMA_S
from localizer.calibration.conformal import require_alpha
from localizer.calibration.labelled import was_fitted_to
from localizer.calibration.training import train
from localizer.errors import InputError
from localizer.evaluation.scenes.kalman import best_kalman
from localizer.evaluation.scenes.positions import Positions, SceneResult
from localizer.evaluation.scenes.singles import SingleFixes, only_at
from localizer.inference.locating import Localizer
from localizer.progress import Progress, silent
from localizer.radio.sounder import Condition
from localizer.scenes.calibration.training import train_scene
from localizer.scenes.calibration.walks import (
    Route,
    Stations,
    draw_routes,
    simulate_routes,
    without_cells_near,
)
from localizer.scenes.captures import SceneCaptures
from localizer.scenes.locating import SceneLocalizer

# A phone as its serving station hears it, and as a distant station does.
PHONE_CONDITIONS = tuple(
    Condition(snr_db=snr_db, snapshots=1, clock_sigma_s=PHONE_CLOCK_SIGMA_S) for snr_db in (10, 30)
)
_STEPS, _MOST_ROUTES = 20, 50
_HIDDEN_SHARE = 0.2  # Of a map's cells, at most.
_ROUTE_STREAM = 7  # Keeps these routes apart from those that training draws with the same seed.


def evaluate_on_routes(
    stations: Stations, *, alpha: float = 0.1, seed: int = 0, progress: Progress = silent
) -> list[SceneResult]:
    """Hide some routes from every map, train all models afresh on the rest, and locate them."""
    require_alpha(alpha)
    rng = np.random.default_rng([seed, _ROUTE_STREAM])
    routes = _routes(stations, rng)
    xy_m = np.concatenate([route.xy_m for route in routes])
    localizers = {}
    for name, (radio_map, sounder) in stations.items():
        rest = without_cells_near(radio_map, xy_m)
        trained = train(
            rest, sounder, "likelihood", seed=seed, conditions=PHONE_CONDITIONS, progress=progress
        )
        localizers[name] = Localizer(rest, [trained])
    scene = SceneLocalizer(localizers, train_scene(localizers, seed=seed, progress=progress))
    captures = simulate_routes(stations, routes, rng)
    return evaluate_on_captures(scene, captures, alpha=alpha, progress=progress)


def evaluate_on_captures(
    scene: SceneLocalizer,
    captures: SceneCaptures,
    *,
    alpha: float = 0.1,
    progress: Progress = silent,
) -> list[SceneResult]:
    """Locate every row, and score those at a true position that no station was fitted to.

    Without `device` and `time_s`, the methods that track are left out.
    """
    true_xy_m = captures.true_xy_m
    for ready in scene.set_up(captures).values():
        true_xy_m[was_fitted_to(ready.estimator.radio_map, ready.trained.model, true_xy_m)] = np.nan
    if not np.isfinite(true_xy_m).all(axis=1).any():
        raise InputError(
            "No row has a true position that is new to the stations' own calibrations. "
            "Save x_m and y_m with captures from other positions."
        )
    stage = "Locating the scene's captures"
    progress(stage, 0, 1)
    singles = SingleFixes.locate(scene.stations, captures, alpha)
    answers = {
        "loudest station": singles.loudest(),
        "averaged by radius": singles.averaged(),
        "fused": Positions.of(scene.fuse(captures, alpha=alpha)),
    }
    if captures.time_s is not None and captures.device is not None:
        devices = list(captures.rows_by_device().values())
        answers["Kalman filter"] = best_kalman(singles, captures.time_s, devices, true_xy_m, alpha)
        answers |= _tracked(scene, captures, singles, alpha)
    progress(stage, 1, 1)
    return [SceneResult.of(method, one, true_xy_m) for method, one in answers.items()]


def _tracked(
    scene: SceneLocalizer, captures: SceneCaptures, singles: SingleFixes, alpha: float
) -> Mapping[str, Positions]:
    def track(heard: SceneCaptures, smooth: bool = False) -> Positions:
        return Positions.of(scene.track(heard, alpha=alpha, smooth=smooth)[0])

    return {
        "loudest station, tracked": track(only_at(captures, singles.loudest_station)),
        "fused, tracked": track(captures),
        "fused, smoothed": track(captures, smooth=True),
    }


def _routes(stations: Stations, rng: np.random.Generator) -> list[Route]:
    """Draw routes on the maps in turn, until one more would hide too much of some map."""
    maps = [radio_map for radio_map, _ in stations.values()]
    routes: list[Route] = []
    for number in range(_MOST_ROUTES):
        more = routes + draw_routes(maps[number % len(maps)], 1, _STEPS, rng)
        xy_m = np.concatenate([route.xy_m for route in more])
        if all(
            len(without_cells_near(one, xy_m)) >= (1 - _HIDDEN_SHARE) * len(one) for one in maps
        ):
            routes = more
    if not routes:
        raise InputError(
            f"The maps are too small to hide a route of {_STEPS} cells. Evaluate on captures."
        )
    return routes
