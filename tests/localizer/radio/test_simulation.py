"""The forward sounder against closed forms that share no code with it."""

import numpy as np
import pytest

from localizer import Condition, Sounder
from localizer.preparation.cleaning import prepare
from localizer.preparation.comb import power_maps_of
from localizer.radio.simulation import Channels, render

POWER, DELAY_NS, U = np.array([1, 0.5, 0.1]), np.array([303.0, 300.0, 391.0]), [0.3, 0.35, -0.52]
DRAWS = 3000


def channels(count=DRAWS, rays=slice(None)):
    each = {"power": POWER, "delay_s": DELAY_NS * 1e-9, "u": np.array(U)}
    tiled = {name: np.tile(values[rays], (count, 1)) for name, values in each.items()}
    return Channels(xy_m=np.zeros((count, 2)), **tiled)


def dirichlet(offset, antennas=16):
    return (np.sin(np.pi * antennas * offset / 2) / np.sin(np.pi * offset / 2) / antennas) ** 2


def test_mean_power_is_the_incoherent_sum_plus_noise():
    maps = render(channels(), Sounder(), Condition(snr_db=12), np.random.default_rng(0))
    pulses = POWER[:, None] * np.sinc(0.1 * (maps.delay_s * 1e9 - (DELAY_NS - 300)[:, None])) ** 2
    pulses *= 10**1.2 / pulses.sum(axis=0).max()
    beams = dirichlet(np.subtract.outer(np.linspace(-1, 1, 16, endpoint=False), U))
    np.testing.assert_allclose(maps.power.mean(axis=0), 1 + beams @ pulses, rtol=0.045)
    np.testing.assert_allclose(maps.profile.mean(axis=0), 1 + pulses.sum(axis=0), rtol=0.045)
    assert maps.trigger_s.mean() == pytest.approx(300e-9, abs=1e-9)
    assert maps.trigger_s.std() == pytest.approx(10e-9, rel=0.05)


@pytest.mark.parametrize("snapshots", [1, 4])
def test_a_lone_ray_has_the_variance_of_a_steady_signal_in_noise(snapshots):
    condition = Condition(snr_db=10, snapshots=snapshots)
    profile = render(channels(rays=[0]), Sounder(), condition, np.random.default_rng(0)).profile
    assert profile[:, 8].var() == pytest.approx((1 + 2 * 10) / snapshots, rel=0.1)
    assert profile[:, 60:].var() == pytest.approx(1 / snapshots, rel=0.05)


def test_csi_turns_with_antenna_and_subcarrier_as_the_conventions_say():
    sounder = Sounder.csi(clock_sigma_s=0)
    csi = render(channels(1, [0]), sounder, Condition(snr_db=90), np.random.default_rng(0)).csi[
        0, 0
    ]
    np.testing.assert_allclose(csi[1:] / csi[:-1], np.exp(1j * np.pi * 0.3), atol=0.01)
    turn = np.exp(-2j * np.pi * sounder.subcarrier_spacing_hz * 303e-9)
    np.testing.assert_allclose(csi[:, 1:] / csi[:, :-1], turn, atol=0.01)


def test_the_power_map_of_csi_peaks_at_the_snr_on_the_absolute_axis():
    sounder, condition = Sounder.csi(clock_sigma_s=0), Condition(snr_db=15)
    captures = render(channels(200, [1]), sounder, condition, np.random.default_rng(0))
    maps = power_maps_of(prepare(captures).observations)
    profile = (maps.power.mean(axis=0) - 1).sum(axis=0)
    assert maps.delay_s[profile.argmax()] == pytest.approx(300e-9)
    assert profile.max() == pytest.approx(10**1.5, rel=0.05)


@pytest.mark.parametrize("sounder", [Sounder(), Sounder.csi()], ids=["power", "csi"])
@pytest.mark.parametrize("snr_db", [12, 25])
def test_noise_and_snr_are_recovered_at_any_gain(sounder, snr_db):
    clean = render(channels(60), sounder, Condition(snr_db=snr_db), np.random.default_rng(0))
    samples = getattr(clean, sounder.kind)
    given = clean.with_values(snr_db=clean.snr_db * np.nan, **{sounder.kind: samples * 1e-9})
    if sounder.kind == "power":
        given = given.with_values(profile=clean.profile * 1e-9)
    prepared = prepare(given).observations
    assert np.median(abs(getattr(prepared, sounder.kind) / samples)) == pytest.approx(1, abs=0.04)
    assert np.median(prepared.snr_db) == pytest.approx(snr_db, abs=0.8)
