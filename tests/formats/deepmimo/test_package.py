"""Against the real `deepmimo` package. Optional: pip install deepmimo."""

import shutil

import numpy as np
import pytest

from rmstore.formats import read_survey
from tests.formats import conventions
from tests.formats.writers import V4_KEYS, changed
from tests.scenes import STATION_M, courtyard

deepmimo = pytest.importorskip("deepmimo")

FREQUENCY_HZ = (
    np.arange(conventions.SUBCARRIERS) * conventions.BANDWIDTH_HZ / conventions.SUBCARRIERS
)


def channels(dataset, boresight_deg):
    """[user, user's antenna, station's antenna, subcarrier]"""
    parameters = deepmimo.ChannelParameters(
        bs_antenna={"shape": [conventions.ANTENNAS, 1], "rotation": [0, 0, boresight_deg]},
        ofdm={
            "bandwidth": conventions.BANDWIDTH_HZ,
            "subcarriers": conventions.SUBCARRIERS,
            "selected_subcarriers": np.arange(conventions.SUBCARRIERS),
        },
    )
    return dataset.compute_channels(parameters)


def test_its_channels_are_located_as_they_come():
    random = np.random.default_rng(0)
    users = courtyard(xy_m=random.uniform((21, -4), (34, 5), (20, 2)))
    users = changed(users, phase_deg=random.uniform(-180, 180, 100))
    matrices = {key: getattr(users.rays, name).reshape(20, 5) for key, name in V4_KEYS.items()}
    places = {"rx_pos": users.position_m, "tx_pos": np.array([STATION_M])}
    csi = channels(
        deepmimo.Dataset(
            matrices | places | {"inter": np.zeros((20, 5)), "scene": deepmimo.Scene()}
        ),
        25,
    )
    ours = conventions.channel_of(users, 25, FREQUENCY_HZ) / np.sqrt(conventions.SUBCARRIERS)
    conventions.assert_same_channel(csi[:, 0], ours, 1e-3)
    conventions.assert_located_unless_mirrored(
        courtyard(), 25, csi, FREQUENCY_HZ, users.position_m[:, :2]
    )


def test_it_and_our_reader_make_the_same_channels_of_one_folder(shared_data, tmp_path, monkeypatch):
    folder = tmp_path / "deepmimo_scenarios" / "chicago"
    shutil.copytree(shared_data / "deepmimo-v4-chicago", folder)
    monkeypatch.chdir(tmp_path)
    csi = channels(deepmimo.load("chicago", tx_sets=[2], rx_sets=[0]), -40)[:, 0]
    ours = conventions.channel_of(read_survey(folder, tx="BS2").survey, -40, FREQUENCY_HZ)
    reached = csi.any(axis=(1, 2))
    conventions.assert_same_channel(csi[reached] * np.sqrt(conventions.SUBCARRIERS), ours, 1e-3)
