import csv
import io

import numpy as np
import pytest
from click.testing import CliRunner

from localizer.calibration.training import train
from localizer.maps.building import build_map
from localizer.radio.simulation import Channels, render
from localizer.radio.sounder import Condition, Sounder
from rmstore.commands import main
from tests.scenes import FEW_CONDITIONS, courtyard


@pytest.fixture(scope="session")
def trained():
    """A model holds nothing per cell, so this one serves any version of the courtyard."""
    return train(build_map(courtyard()), Sounder(), "likelihood", conditions=FEW_CONDITIONS)


@pytest.fixture(scope="session")
def observe():
    """Labelled observations from between the courtyard's cells."""

    def observe(count, *, sounder=None, seed=0, boresight_deg=0.0, **changes):
        rng = np.random.default_rng(seed)
        world = courtyard(xy_m=rng.uniform((21, -4), (34, 5), (count, 2)), **changes)
        channels = Channels.of(build_map(world, boresight_deg=boresight_deg))
        return render(channels, sounder or Sounder(), Condition(), rng)

    return observe


@pytest.fixture
def add_version(store, trained):
    """Ingests a survey with a trained model, and returns its ref."""

    def add_version(survey=None, station="yard", **options):
        ref = store.ingest(survey or courtyard(), station=station, **options).ref
        store.save_trained(ref, [trained])
        return ref

    return add_version


@pytest.fixture
def live(store, add_version):
    """A store in which yard@1 is live."""
    store.promote(add_version())
    return store


class Commands:
    def __call__(self, *words, **options):
        result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False, **options)
        assert result.exit_code == 0, result.stderr
        return result

    def rows(self, *words):
        return list(csv.DictReader(io.StringIO(self(*words, "--format", "csv").stdout)))

    def refusal(self, *words):
        """The one message of a command that fails and prints no result."""
        result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
        assert result.exit_code != 0
        assert result.stdout == ""
        (message,) = [line for line in result.stderr.splitlines() if line.startswith("Error: ")]
        return message


@pytest.fixture
def cli():
    return Commands()
