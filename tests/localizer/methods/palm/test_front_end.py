from dataclasses import replace

import numpy as np
import pytest

from localizer.methods.palm.front_end.marginals import marginals_of
from localizer.methods.palm.front_end.super_resolution import super_resolve
from localizer.methods.palm.merging import merge_axis
from localizer.methods.palm.settings import FrontEndSettings
from localizer.methods.palm.window import windows_of
from localizer.radio.sounder import Sounder
from tests.localizer.methods.palm.observing import PAPER, UNALIGNED, observed, paths

SETTINGS = FrontEndSettings()


def window_of(channels, sounder=PAPER, **condition):
    observations = observed(channels, replace(sounder, clock_sigma_s=0.0), **condition)
    return next(windows_of(observations, sounder, (50e-9, 150e-9)))


@pytest.mark.parametrize(
    "sounder",
    [
        PAPER,
        UNALIGNED,
        Sounder.csi(),
        replace(PAPER, delay_start_s=-1e-6, delay_count=600),
        replace(UNALIGNED, delay_step_s=1e-9, delay_count=900),
    ],
    ids=["paper", "unaligned", "csi", "long", "fine"],
)
def test_atoms_fall_on_the_paths(sounder):
    channels = paths([0, 33, 121], [0.03, -0.41, 0.97], [1, 0.5, 0.2])
    window = window_of(channels, sounder, snr_db=25, snapshots=64)
    delay, angle = super_resolve(window, SETTINGS)
    np.testing.assert_allclose(window.trigger + delay.position[:3], [10, 13.3, 22.1], atol=0.08)
    np.testing.assert_allclose(angle.position[:3] % 16, [8.24, 4.72, 15.76], atol=0.15)
    np.testing.assert_allclose(delay.power[:3] / 10**2.5, [1, 0.5, 0.2], rtol=0.3)


def test_two_paths_inside_one_resolution_cell_are_told_apart():
    window = window_of(paths([0, 8], [0, 0], [1, 1]), snr_db=30, snapshots=256)
    delay, _ = super_resolve(window, SETTINGS)
    np.testing.assert_allclose(np.sort(delay.position[:2]), [0, 0.8], atol=0.12)


def test_a_weak_atom_has_the_wider_scale():
    window = window_of(paths([0, 100], [0, 0.5], [1, 0.03]), snr_db=20, snapshots=16)
    delay, _ = super_resolve(window, SETTINGS)
    assert delay.position[1] == pytest.approx(10, abs=0.3)
    assert delay.scale[1] > 1.5 * delay.scale[0]


def test_the_profile_has_far_less_noise_than_the_sum_over_beams():
    window = window_of(paths([0], [0.125], [1]), UNALIGNED, snr_db=10)
    profile, _ = marginals_of(window, SETTINGS)
    quiet = abs(np.arange(96) - profile.power.argmax()) > 6
    assert profile.power.max() > 7
    assert profile.power[quiet].std() < 0.25 * window.power.sum(axis=0)[quiet].std()


def test_merging_is_power_weighted_wraps_and_keeps_the_strongest():
    position, power = np.array([[5.0, 15.9, 0.2, 9.0], [3.5, 3.0, 1.0, 0.1]])
    groups, group_of = merge_axis(position, power, 0.5, 16.0, 2)
    np.testing.assert_allclose(groups, [[15.975, 4.0], [5.0, 3.5]])
    assert group_of.tolist() == [1, 0, 0, -1]
