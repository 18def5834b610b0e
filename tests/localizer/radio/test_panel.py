import json
from dataclasses import asdict, replace

import numpy as np
import pytest

from localizer import Condition, Csi, InputError, Observations, Panel, Sounder
from localizer.radio.phones import horizontal_power_ratio
from localizer.radio.sounder import steering
from tests.panels import PANEL, SOUNDER, capture, devices

WAVELENGTH_M = 299_792_458 / 3.5e9


def towards(azimuth_deg, elevation_deg):
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    level = np.cos(elevation)
    return np.array([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)])


def test_the_ideal_line_is_the_papers_array():
    direction = towards(25, -10)
    response = Panel.line(8).response(direction)
    expected = steering(direction[1:2], 8)[0]
    np.testing.assert_allclose(response / response[0], expected / expected[0], atol=1e-5)


@pytest.mark.parametrize(
    ("azimuth_deg", "elevation_deg", "gain_db"),
    [(0, -8, 8), (0, -40.5, 5), (0, 24.5, 5), (180, 8, -22)],
)
def test_a_tilted_element_is_loudest_below_the_horizon(azimuth_deg, elevation_deg, gain_db):
    direction = PANEL.tilted(towards(azimuth_deg, elevation_deg))
    assert PANEL.gain_db(direction) == pytest.approx(gain_db, abs=1e-6)


def test_a_port_that_is_nearer_the_device_leads_in_phase():
    panel = Panel(position=[(0, 0, 0), (0.1, 0, 0), (0, 0, 0.1)], position_unit="wavelength")
    response = panel.response(towards(0, 30))
    cycles = np.angle(response / response[0]) / (2 * np.pi)
    np.testing.assert_allclose(cycles, [0, 0.1 * np.cos(np.pi / 6), 0.05], atol=1e-6)


def test_the_order_of_the_ports_and_their_origin_do_not_make_another_sounder():
    order = np.random.default_rng(0).permutation(len(PANEL))
    moved = replace(
        PANEL,
        position=np.array(PANEL.position)[order] * WAVELENGTH_M + (3, -2, 25),
        position_unit="m",
        slant_deg=np.array(PANEL.slant_deg)[order],
    )
    assert SOUNDER.matches(replace(SOUNDER, panel=moved))
    assert order[PANEL.ports_in(moved)].tolist() == list(range(len(PANEL)))


@pytest.mark.parametrize(
    "change",
    [
        {"downtilt_deg": 6},
        {"element_pattern": "isotropic"},
        {"slant_deg": [0] * 8 + [90] * 8},
        {"position": 1.1 * np.array(PANEL.position)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_any_other_difference_does(change):
    assert not SOUNDER.matches(replace(SOUNDER, panel=replace(PANEL, **change)))


def test_a_described_half_wavelength_line_is_the_ideal_one():
    position_m = np.outer(np.arange(16), (0, WAVELENGTH_M / 2, 0))
    assert Sounder.csi(panel=Panel(position=position_m, carrier_hz=3.5e9)).matches(Sounder.csi())
    assert not Sounder.csi(panel=Panel(position=position_m, carrier_hz=4e9)).matches(Sounder.csi())


def test_a_panel_survives_json_and_the_observation_file():
    assert Sounder(**json.loads(json.dumps(asdict(SOUNDER)))) == SOUNDER
    again = Observations.from_arrays(capture(devices(2)).to_arrays())
    assert again.sounder.matches(SOUNDER)
    assert str(again.sounder).startswith("CSI (2x4x2 (1.6 by 0.58 λ) panel, TR 38.901 elements, 8°")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"antenna_position_m": np.zeros((3, 3))}, "3 ports, but csi has 4"),
        ({"antenna_position_m": np.zeros((4, 2))}, "x, y and z"),
        ({"antenna_position_m": np.full((4, 3), np.nan)}, "NaN"),
        ({"antenna_position_m": 43 * np.eye(4, 3), "carrier_hz": 3.5e9}, "in metres"),
        ({"antenna_position_m": np.eye(4, 3), "carrier_hz": 3.5}, "in hertz"),
        ({"antenna_slant_deg": [0, 90]}, "2 slants for 4 ports"),
        ({"element_pattern": "dipole"}, "isotropic or tr38901"),
        ({"downtilt_deg": 100}, "-90 to 90"),
        ({"downtilt_deg": [1, 2]}, "one value"),
    ],
)
def test_a_wrong_description_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Csi(csi=np.ones((1, 1, 4, 8), complex), frequency_hz=np.arange(8) * 1e6, **keys)


def test_a_phone_is_simulated_at_the_asked_snr_and_clock():
    direct = replace(channels := devices(300), power=channels.power * [1, 0, 0, 0, 0])
    captures = capture(direct, condition=Condition(snr_db=40, snapshots=1, clock_sigma_s=50e-9))
    energy = (abs(captures.csi) ** 2).sum(axis=(1, 2, 3)) - captures.csi[0].size
    assert np.median(energy) == pytest.approx(1e4, rel=0.1)
    profile = (abs(np.fft.ifft(captures.csi, 640)) ** 2).sum(axis=(1, 2))
    bias_s = SOUNDER.nearest_alias_s(profile.argmax(axis=1) * 1e-9 - direct.delay_s[:, 0])
    assert (bias_s.std(), captures.clock_sigma_s) == pytest.approx((50e-9, 50e-9), rel=0.15)


def test_only_a_bounce_off_the_ground_favours_horizontal_polarization():
    ratio = horizontal_power_ratio(np.array([70, 90, np.nan, 100, 113.5]))
    assert ratio[:3] == pytest.approx(1)
    assert 3 < ratio[3] < ratio[4] == pytest.approx(30)  # Brewster's angle for concrete is 23.5°.
