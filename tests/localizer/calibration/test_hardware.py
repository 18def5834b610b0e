from dataclasses import replace

import numpy as np
import pytest

from localizer import Condition, Correction, Panel, Sounder
from localizer.calibration.correction import corrected_ports
from localizer.calibration.recalibration import fit_correction
from tests.panels import PANEL, PHONE, SOUNDER, capture, devices, yard_map

LINE = Sounder.csi(subcarriers=64)


def installed(sounder, condition, gain=1.0, tilt_deg=0.0, count=120):
    """Captures of a station that is turned by 3° and has 40 ns of cable."""
    real = replace(sounder, panel=sounder.panel and sounder.panel.tilted_by(tilt_deg))
    captures = capture(devices(count, boresight_deg=3.0), real, condition).with_panel(sounder.panel)
    cable = np.exp(-2j * np.pi * 40e-9 * captures.frequency_hz)
    return replace(captures, csi=captures.csi * np.reshape(gain, (-1, 1)) * cable)


def random_gains(ports):
    rng = np.random.default_rng(1)
    return 10 ** (rng.normal(0, 1, ports) / 20) * np.exp(2j * np.pi * rng.random(ports))


def assert_gains(correction, gain, slants, live=slice(None)):
    fitted = 10 ** (np.array(correction.port_gain_db) / 20) * np.exp(
        1j * np.radians(correction.port_phase_deg)
    )
    ratio = np.full(len(gain), np.nan, complex)
    ratio[live] = (fitted / gain)[live]
    ratio = ratio.reshape(slants, -1)  # Each slant keeps one unknown factor.
    assert np.nanmax(abs(ratio / np.nanmean(ratio, axis=1, keepdims=True) - 1)) < 0.12


@pytest.mark.parametrize(
    ("sounder", "condition", "slants", "tilt_deg"),
    [(SOUNDER, replace(PHONE, clock_sigma_s=30e-9), 2, 1.5), (LINE, Condition(snr_db=20), 1, 0.0)],
    ids=["panel", "line"],
)
def test_arbitrary_phases_pointing_tilt_and_delay_are_found(sounder, condition, slants, tilt_deg):
    gain = random_gains(16)
    correction = fit_correction(
        yard_map(), sounder, [installed(sounder, condition, gain, tilt_deg)]
    )
    assert (correction.pointing_deg, correction.tilt_deg) == pytest.approx((3, tilt_deg), abs=0.5)
    assert correction.delay_offset_s == pytest.approx(40e-9, abs=7e-9)
    assert (correction.dead_ports, correction.swapped_ports) == ((), ())
    assert_gains(correction, gain, slants)


def test_calibrated_ports_are_left_alone():
    correction = fit_correction(yard_map(), SOUNDER, [installed(SOUNDER, PHONE)])
    assert correction.pointing_deg == pytest.approx(3, abs=0.15)
    assert correction.port_gain_db == correction.port_order == correction.dead_ports == ()


@pytest.mark.parametrize("pair", [(1, 2), (2, 6), (3, 11)], ids=["columns", "rows", "slants"])
def test_dead_and_swapped_ports_are_named(pair):
    gain, order = random_gains(16), np.arange(16)
    order[list(pair)] = pair[::-1]
    captures = installed(SOUNDER, PHONE, gain)
    csi = captures.csi[:, :, order]
    csi[:, :, 9] = np.random.default_rng(0).normal(0, 0.5**0.5, (len(csi), 1, 64, 2)) @ [1, 1j]
    csi[:, :, 14] = 0
    correction = fit_correction(yard_map(), SOUNDER, [replace(captures, csi=csi)])
    assert (correction.dead_ports, correction.swapped_ports) == ((9, 14), pair)
    assert_gains(correction, gain, 2, live=np.setdiff1d(order, (9, 14)))


def test_a_small_cell_with_four_ports_is_calibrated_too():
    small = replace(PANEL, position=Panel.grid(1, 2, 2).position, slant_deg=(45, 45, -45, -45))
    sounder, gain = Sounder.csi(panel=small, subcarriers=64), random_gains(4)
    correction = fit_correction(yard_map(), sounder, [installed(sounder, PHONE, gain)])
    assert (correction.dead_ports, correction.swapped_ports) == ((), ())
    assert_gains(correction, gain, 2)


def test_a_correction_undoes_what_it_describes():
    clean = capture(devices(2))
    gain, order = random_gains(16), np.r_[1, 2, 0, 3:16]
    csi = np.empty_like(clean.csi)
    csi[:, :, order] = clean.csi * gain[:, None]
    correction = Correction(
        port_order=order,
        port_gain_db=20 * np.log10(abs(gain)),
        port_phase_deg=np.degrees(np.angle(gain)),
        dead_ports=[0],
    )
    clean.csi[:, :, 2] = np.nan  # That antenna is wired to the dead port.
    mended = corrected_ports(replace(clean, csi=csi), correction)
    np.testing.assert_allclose(mended.csi, clean.csi, atol=1e-4)
