import json
import re
from functools import partial
from importlib import import_module

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.image import imread
from scipy.spatial import KDTree

from localizer import train
from localizer.scenes.calibration import training
from rmstore.commands import main
from rmstore.demo.network import tour
from rmstore.demo.network.route import legs_m
from rmstore.demo.network.site import MASTS, load_map, load_walk
from rmstore.formats.observations.scene_files import write_station_captures
from tests.panels import PHONE


@pytest.mark.parametrize("mast", MASTS, ids=lambda mast: mast.name)
def test_the_walk_is_traced_where_the_phone_is_and_not_at_map_cells(mast):
    walk, radio_map = load_walk(mast), load_map(mast)
    assert KDTree(np.concatenate(legs_m())).query(walk.xy_m)[0].max() < 1e-3
    assert KDTree(radio_map.xy_m).query(walk.xy_m)[0].min() > 0.5
    assert walk.station_position_m == radio_map.station_position_m == mast.position_m


@pytest.fixture
def one_street(monkeypatch):
    """Cuts the demo down to the start of the walk, with one model for all stations."""

    def cropped(mast):
        radio_map = load_map(mast)
        return radio_map.take((radio_map.xy_m > (-50, -99)).all(1) & (radio_map.xy_m[:, 1] < -50))

    trained = train(cropped(MASTS[0]), tour.SOUNDER, "likelihood", conditions=[PHONE])
    monkeypatch.setattr(tour, "load_map", cropped)
    monkeypatch.setattr(tour, "legs_m", lambda: [legs_m()[0][:18]])
    import_module("rmstore.commands.demo")  # Imported later, it would keep the stand-in for good.
    monkeypatch.setattr("localizer.calibration.training.train", lambda *_, **__: trained)
    monkeypatch.setattr(training, "train_scene", partial(training.train_scene, devices=2))


def run(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


def test_the_demo_runs_twice_and_evaluate_agrees_with_it(store, one_street, tmp_path):
    for _ in range(2):
        result = run("demo", "--network", "--plot", tmp_path / "walk.png")
        assert result.exit_code == 0, result.output
    rows = re.findall(r"^([a-z ]+?) +18 +[\d.]+ +([\d.]+) ", result.stdout, re.MULTILINE)
    p90_m = {method: float(value) for method, value in rows}
    assert p90_m["fused and tracked"] < 0.5 * p90_m["loudest station alone"]
    red, _, blue, _ = imread(tmp_path / "walk.png").transpose(2, 0, 1)
    assert (blue - red > 0.3).mean() > 0.002, "the tracked fixes are not in the picture"

    captures = tour.capture_walk()
    for name in captures.by_station:
        write_station_captures(tmp_path / f"{name}.npz", captures, name)
    files = [f"{name}={tmp_path / name}.npz" for name in captures.by_station]
    measured = json.loads(run("evaluate", "--scene", tour.SCENE, *files, "--format=json").stdout)
    (tracked,) = (one for one in measured if one["method"] == "fused, tracked")
    assert tracked["p90_m"] == pytest.approx(p90_m["fused and tracked"], abs=0.01)


def test_options_that_do_not_fit_are_refused():
    assert "--queries does not apply" in run("evaluate", "--scene", "a", "--queries", 5).stderr
    assert "Add --scene" in run("evaluate", "a", "north=a.npz").stderr
    assert "Leave out --network" in run("demo", "--network", "--write-survey", "a.csv").stderr
