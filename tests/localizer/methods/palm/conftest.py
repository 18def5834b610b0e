import numpy as np
import pytest

from localizer.calibration.training import fit_model
from localizer.maps.building import build_map
from localizer.methods.palm import Palm
from localizer.progress import silent
from localizer.radio.sounder import Sounder
from tests.scenes import courtyard


@pytest.fixture(scope="session")
def yard():
    return build_map(courtyard(24, 20))


@pytest.fixture(scope="session")
def between():
    """Receivers that lie between the yard's cells."""
    return build_map(courtyard(xy_m=np.random.default_rng(0).uniform((22, -3), (41, 12), (60, 2))))


@pytest.fixture(scope="session")
def model(yard):
    return fit_model(Palm, yard, Sounder(), 0, silent)
