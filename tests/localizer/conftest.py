import numpy as np
import pytest

from localizer import Condition, Localizer, Sounder, build_map, train
from localizer.radio.simulation import Channels
from tests.scenes import FEW_CONDITIONS, courtyard


@pytest.fixture(scope="session")
def radio_map():
    return build_map(courtyard(30, 26, 1.4))


@pytest.fixture(scope="session")
def queries():
    """Receivers between the cells."""
    xy_m = np.random.default_rng(0).uniform((21, -4), (59, 29), (400, 2))
    return Channels.of(build_map(courtyard(xy_m=xy_m)))[np.random.default_rng(0).permutation(400)]


@pytest.fixture(scope="session")
def trained_for_power(radio_map):
    conditions = [*FEW_CONDITIONS, Condition(snr_db=5)]
    return train(radio_map, Sounder(), "likelihood", conditions=conditions)


@pytest.fixture(scope="session")
def trained_for_csi(radio_map):
    return train(radio_map, Sounder.csi(subcarriers=64), "likelihood", conditions=FEW_CONDITIONS)


@pytest.fixture(scope="session")
def localizer(radio_map, trained_for_power, trained_for_csi):
    return Localizer(radio_map, [trained_for_power, trained_for_csi])
