import numpy as np
import pytest

from localizer import Panel
from localizer.methods.likelihood.panel.aperture import Aperture
from localizer.methods.likelihood.panel.capture.timing import peaks_of
from tests.panels import PANEL

SPACING_HZ, TONES = 1e6, 96
DELAYS_NS, POWERS = np.array([212.3, 251.0, 640.7]), np.array([3000.0, 400.0, 90.0])
DIRECTIONS = np.array([[0.9, 0.35, -0.26], [0.7, -0.7, -0.14], [0.98, 0.05, -0.2]])
DIRECTIONS /= np.linalg.norm(DIRECTIONS, axis=1, keepdims=True)


def in_wavelengths(position, **more):
    return Panel(position=position, position_unit="wavelength", **more)


ROUND = np.arange(12) * np.pi / 6
PANELS = {
    "rows with grating lobes": PANEL,
    "staggered columns": in_wavelengths(
        [(0, 0.7 * c, 1.2 * r + 0.6 * (c % 2)) for c in range(6) for r in range(2)]
    ),
    "irregular": in_wavelengths(np.random.default_rng(3).uniform(0, (0, 2.5, 1.5), (14, 3))),
    "a skew line": in_wavelengths(np.outer(np.arange(8), (0, 0.4, 0.3))),
    "a ring": in_wavelengths(np.column_stack([np.cos(ROUND), np.sin(ROUND), 0 * ROUND])),
    "two slants at one spot": in_wavelengths([(0, 0, 0)] * 2, slant_deg=(45, -45)),
    "slants of unequal size": in_wavelengths(
        [(0, 0.5 * c, 0) for c in (0, 1, 2, 3, 4, 0, 1, 2)], slant_deg=[0, 180, 0, 0, 0, 90, 90, 90]
    ),
}


def received(panel, snapshots, rng, late_ns=0.0):
    """[snapshot, port, subcarrier] with unit noise."""
    slant = np.radians(panel.slant_deg)
    field = np.exp(2j * np.pi * rng.random((snapshots, 3, 2))) * [1, 0.7]
    by_port = (
        field
        @ [np.cos(slant), np.sin(slant)]
        * np.exp(2j * np.pi * DIRECTIONS @ panel.wavelengths.T)
    )
    by_port *= np.sqrt(POWERS / TONES)[:, None] / np.linalg.norm(by_port, axis=2, keepdims=True)
    delay_s = (DELAYS_NS + np.reshape(late_ns, (-1, 1))) * 1e-9
    csi = by_port.swapaxes(1, 2) @ np.exp(
        -2j * np.pi * delay_s[..., None] * SPACING_HZ * np.arange(TONES)
    )
    return np.complex64(csi + rng.normal(0, 0.5**0.5, (*csi.shape, 2)) @ [1, 1j])


def assert_found(peaks, panel, tolerance_ns=0.9):
    aperture = Aperture.of(panel)
    assert peaks.place[:3, 0] % peaks.period_ns == pytest.approx(
        DELAYS_NS % peaks.period_ns, abs=tolerance_ns
    )
    # A grating lobe is as good as the true direction, so compare the ports' phases.
    found, true = (
        aperture.response(one)
        for one in (peaks.place[:3, 1:], DIRECTIONS @ aperture.bins_per_cosine)
    )
    assert (abs((found * true.conj()).sum(axis=2)) / (abs(true) ** 2).sum(axis=2) > 0.97).all()
    assert (peaks.power[3:] < 2 * peaks.threshold).all()


@pytest.mark.parametrize("panel", PANELS.values(), ids=PANELS)
def test_paths_are_found_off_the_grid_on_any_panel(panel):
    peaks = peaks_of(
        7 * received(panel, 1, np.random.default_rng(0)), SPACING_HZ, Aperture.of(panel)
    )
    assert_found(peaks, panel)
    assert peaks.noise == pytest.approx(49, rel=0.2)
    assert peaks.snr_db == pytest.approx(10 * np.log10(POWERS[0]), abs=1)


@pytest.mark.parametrize("name", ["rows with grating lobes", "staggered columns"])
def test_the_periods_are_the_grating_lobes(name):
    aperture = Aperture.of(PANELS[name])
    across, up, _ = aperture.period_bins
    lobes = np.array([[across, aperture.stagger_bins, 0], [0, up, 0], [0, up / 2, 0]])
    gain = abs(aperture.response(lobes)[0].mean(axis=1))
    assert gain == pytest.approx([1, 1, 0], abs=0.01)


def test_snapshots_are_aligned_only_when_their_timing_differs():
    rng, late_ns = np.random.default_rng(0), np.array([-12.0, -4, 4, 12])
    for lag_ns in (late_ns, 0 * late_ns):
        assert_found(
            peaks_of(received(PANEL, 4, rng, lag_ns), SPACING_HZ, Aperture.of(PANEL)), PANEL
        )


def test_hopping_lowers_the_resolution_and_a_comb_shortens_the_period():
    csi, tone = received(PANEL, 2, np.random.default_rng(0)), np.arange(TONES)
    hopping, comb = (
        peaks_of(
            np.where((owner == np.c_[0, 1].T)[:, None], csi, np.nan), SPACING_HZ, Aperture.of(PANEL)
        )
        for owner in (tone // 48, tone % 2)
    )
    assert (hopping.bin_ns, hopping.period_ns) == pytest.approx((1000 / 48, 1000), rel=0.01)
    assert (comb.bin_ns, comb.period_ns) == pytest.approx((1000 / 96, 500), rel=0.01)
    assert_found(hopping, PANEL, 2)
    assert_found(comb, PANEL)


@pytest.mark.parametrize("snapshots", [1, 4])
def test_noise_makes_the_expected_number_of_peaks_and_is_not_heard(snapshots):
    noise = np.random.default_rng(0).normal(size=(100, snapshots, 16, TONES, 2)) @ [1, 1j]
    found = [peaks_of(np.complex64(one), SPACING_HZ, Aperture.of(PANEL)) for one in noise]
    assert 5 < np.mean([len(peaks.power) for peaks in found]) < 12
    assert sum(peaks.is_heard for peaks in found) <= 3
