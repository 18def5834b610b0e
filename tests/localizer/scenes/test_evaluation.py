"""Evaluating a scene. These tests are here to share the yard's trained stations."""

from dataclasses import replace

import numpy as np
import pytest

from localizer import Localizer, SceneLocalizer
from localizer.calibration.labelled import remembering
from localizer.errors import InputError
from localizer.evaluation.scenes import protocol


def labelled(yard, count=12):
    xy_m = np.random.default_rng(0).uniform((28, -3), (45, 14), (count, 2))
    captures = yard.captures(xy_m, np.zeros(count))
    truth = {"x_m": xy_m[:, 0], "y_m": xy_m[:, 1]}
    by_station = {name: one.with_values(**truth) for name, one in captures.by_station.items()}
    return replace(captures, by_station=by_station)


def fitted_to(scene, captures):
    south = scene.stations["south"]
    model = remembering(south.trained[0].model, [captures.by_station["south"]])
    refitted = Localizer(south.radio_map, [replace(south.trained[0], model=model)])
    return SceneLocalizer({**scene.stations, "south": refitted}, scene.calibration)


def test_positions_that_any_station_was_fitted_to_are_not_scored(yard, scene):
    captures = labelled(yard)
    results = protocol.evaluate_on_captures(fitted_to(scene, captures[:5]), captures)
    assert {one.method: one.fixes for one in results} == dict.fromkeys(
        ("loudest station", "averaged by radius", "fused"), 7
    )
    with pytest.raises(InputError, match="new to the stations"):
        protocol.evaluate_on_captures(fitted_to(scene, captures), captures)


def test_simulated_routes_are_in_no_map_that_trains_or_locates(yard, scene, monkeypatch):
    maps, located, evaluate = [], [], protocol.evaluate_on_captures

    def train(radio_map, *arguments, **options):
        maps.append(radio_map)
        return scene.stations["west"].trained[0]

    def evaluate_on_captures(new_scene, captures, **options):
        maps.extend(one.radio_map for one in new_scene.stations.values())
        located.extend(captures.true_xy_m)
        return evaluate(new_scene, captures, **options)

    monkeypatch.setattr(protocol, "train", train)
    monkeypatch.setattr(protocol, "train_scene", lambda *_, **__: scene.calibration)
    monkeypatch.setattr(protocol, "evaluate_on_captures", evaluate_on_captures)
    stations = {name: (one.radio_map, yard.SOUNDER) for name, one in scene.stations.items()}
    median_m = {one.method: one.median_m for one in protocol.evaluate_on_routes(stations)}
    assert len(maps) == 6
    assert len(median_m) == 7
    for radio_map in maps:
        assert np.linalg.norm(radio_map.xy_m[:, None] - located, axis=2).min() > 0.3
    assert median_m["fused, tracked"] < 0.5 * median_m["loudest station"]
