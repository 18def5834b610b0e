from dataclasses import replace

import numpy as np
import pytest

from localizer import Condition, Rays, Sounder, Survey, build_map, train
from localizer.maps.heights import level_neighbours, place_spacing_m, places_of
from localizer.maps.holdout import hidden_folds, split_cells
from localizer.methods.likelihood.ideal_line.estimator import Likelihood
from tests.scenes import courtyard


def stacked(heights_m):
    """The same rays at several heights, so that a cell's twin would match it perfectly."""
    one = courtyard(14, 12)
    columns = {name: np.tile(values, len(heights_m)) for name, values in one.rays.columns().items()}
    position_m = np.vstack([one.position_m * (1, 1, 0) + (0, 0, z_m) for z_m in heights_m])
    rays = Rays(offsets=5 * np.arange(len(position_m) + 1), **columns)
    return build_map(Survey(position_m=position_m, rays=rays, carrier_hz=3.5e9))


def test_neighbours_are_at_the_same_height_on_sloping_ground():
    radio_map = stacked(1 + 0.5 * np.arange(9))
    level = radio_map.position_m[:, 2]
    sloping = replace(
        radio_map, position_m=radio_map.position_m @ [[1, 0, 0.03], [0, 1, 0], [0, 0, 1]]
    )
    assert place_spacing_m(sloping) == pytest.approx(1)
    neighbours = level_neighbours(sloping, 1.0)
    assert ((neighbours >= 0).sum(axis=1) >= 3).all()
    assert ((level[neighbours] == level[:, None]) | (neighbours < 0)).all()


def test_a_place_is_in_one_set_and_is_hidden_whole():
    radio_map = stacked([1.0, 1.5, 2.0])
    place, split = places_of(radio_map), split_cells(radio_map)
    sets = [set(place[cells]) for cells in (split.training, split.tuning, split.conformal)]
    assert sum(map(len, sets)) == len(set().union(*sets)) == 14 * 12
    assert len(set(radio_map.position_m[split.conformal, 2])) == 3
    for hidden, rest in hidden_folds(radio_map, split.conformal):
        assert len(rest) == len(radio_map) - 3 * len(hidden)
        assert np.linalg.norm(rest.xy_m[:, None] - radio_map.xy_m[hidden], axis=2).min() > 0.9


def test_new_models_take_gradients_at_one_height_and_stored_ones_stay_as_they_were():
    radio_map = stacked([1.0, 1.5, 2.0])
    model = train(radio_map, Sounder(), "likelihood", conditions=[Condition()]).model
    stored = replace(
        model, settings={k: v for k, v in model.settings.items() if k != "level_neighbours"}
    )
    for one, is_level in ((model, True), (stored, False)):
        cells = Likelihood(radio_map, Sounder(), one).table.cells
        z_m = radio_map.position_m[cells["index"], 2]
        assert (z_m[cells["neighbours"][:, 0]] == z_m).all() == is_level
