"""A courtyard that differs from its map, and a drive test in it, learned once for all tests."""

from dataclasses import replace

import numpy as np
import pytest

from localizer import Rays, build_map, learn, train
from localizer.radio.simulation import Channels
from tests.panels import PHONE, SOUNDER, capture
from tests.scenes import courtyard

DIRECT, SOUTH, NORTH, EAST, CORNER = range(5)  # The order of a courtyard's rays.
VISITED_M = ((21, -4), (40, 12))
WALL_SHIFT_M = 1.2


def without(survey, path):
    kept = np.arange(len(survey.rays.delay_s)) % 5 != path
    columns = {name: values[kept] for name, values in survey.rays.columns().items()}
    return replace(survey, rays=Rays(offsets=survey.rays.offsets // 5 * 4, **columns))


def traced():
    """It lacks the east wall's reflection, and reaches far beyond where any capture is taken."""
    return without(courtyard(36, 13, 1.5), EAST)


def world(xy_m):
    """Every wall stands further out than traced, and the north one reflects nothing."""
    return without(courtyard(xy_m=xy_m, wall_shift_m=WALL_SHIFT_M), NORTH)


def drive(count, seed=0, world=world):
    rng = np.random.default_rng(seed)
    channels = Channels.of(build_map(world(rng.uniform(*VISITED_M, (count, 2)))))
    return capture(channels[rng.permutation(count)], seed=seed)


@pytest.fixture(scope="session")
def traced_map():
    return build_map(traced())


@pytest.fixture(scope="session")
def traced_model(traced_map):
    return train(traced_map.take(slice(200)), SOUNDER, "likelihood", conditions=[PHONE])


@pytest.fixture(scope="session")
def learning(traced_map, traced_model):
    return learn(traced_map, traced_model, [drive(280)])
