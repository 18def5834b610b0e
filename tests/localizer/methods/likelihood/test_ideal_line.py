"""Checks the likelihood's compiled kernels against plain formulas."""

import numpy as np
import pytest
from scipy.optimize import minimize

from localizer import Condition, Sounder, build_map
from localizer.methods.interface import Model
from localizer.methods.likelihood.fastmath import fast_exp, fast_log
from localizer.methods.likelihood.ideal_line import screen
from localizer.methods.likelihood.ideal_line.estimator import Likelihood
from localizer.methods.likelihood.ideal_line.search import BUDGETS, search
from localizer.methods.likelihood.ideal_line.settings import Settings
from localizer.methods.likelihood.ideal_line.stored_csi_models import coherent
from localizer.methods.likelihood.ideal_line.stored_csi_models.peaks import find_peaks
from localizer.methods.likelihood.ideal_line.stored_csi_models.spectrum import (
    matched_map,
    spectrum_of,
)
from localizer.methods.likelihood.ideal_line.summary import centre
from localizer.methods.likelihood.ideal_line.table import Table
from localizer.preparation.cleaning import prepare
from localizer.progress import silent
from localizer.radio.simulation import Channels, render
from tests.scenes import courtyard


def observe(channels, sounder, **condition):
    observations = render(channels, sounder, Condition(**condition), np.random.default_rng(0))
    return prepare(observations).observations


def steer(u, antennas=16):
    return np.exp(1j * np.pi * np.outer(np.arange(antennas), u)) / np.sqrt(antennas)


def test_fast_logarithm_and_exponential():
    for x in np.geomspace(1e-20, 1e20, 500, dtype=np.float32):
        assert fast_log(x) == pytest.approx(np.log(x), abs=2e-5)
    for x in np.linspace(-70, 70, 500, dtype=np.float32):
        assert fast_exp(x) == pytest.approx(np.exp(x), rel=5e-5, abs=0)


def test_power_scores_are_the_gamma_likelihood_of_the_raw_rays(radio_map, queries):
    maps, table = observe(queries[:1], Sounder(), snr_db=12), Table.of(radio_map, Sounder())
    (found,) = search(table, maps, Settings(floor=0))
    points = found.points[: len(found.candidates)]  # These are the cells themselves.
    points = points[np.argsort(-points["score"])[:20]]
    cells = Channels.of(radio_map, table.cells["index"][points["cell"]])
    seen = np.vstack([maps.power[0], maps.profile])
    expected = []
    for power, delay_s, u in zip(cells.power, cells.delay_s, cells.u, strict=True):
        pulses = (
            power[:, None] * np.sinc(1e8 * (maps.delay_s - (delay_s - delay_s.min())[:, None])) ** 2
        )
        beams = abs(steer(np.linspace(-1, 1, 16, endpoint=False)).conj().T @ steer(u)) ** 2
        clean = np.vstack([beams @ pulses, pulses.sum(axis=0)]) * 10**1.2 / pulses.sum(axis=0).max()
        gain = np.geomspace(0.3, 3, 99)[:, None, None]
        fits = 4 * (seen * (1 - 1 / (1 + gain * clean)) - np.log1p(gain * clean)).sum(axis=(1, 2))
        expected.append((fits - 10 * (1 / gain - 1 + np.log(gain)).ravel()).max())
    assert points["score"] == pytest.approx(expected, rel=0.02)
    assert np.corrcoef(points["score"], expected)[0, 1] > 0.99


def test_the_coherent_score_is_the_gaussian_likelihood_also_with_holes():
    rng = np.random.default_rng(0)
    rows, columns, gains = np.array([70, 75, 20]), np.array([40, 47, 250]), np.float32([9, 4, 2])
    tones = np.exp(-2j * np.pi * np.outer(np.arange(16), columns / 256)) / 4
    psi = steer(rows / 64 - 1, 4)[:, None] * tones
    csi = np.einsum("mfk,sk->smf", psi, np.sqrt(gains) * np.exp(2j * np.pi * rng.random((3, 3))))
    csi = csi + rng.normal(size=(*csi.shape, 2)) @ [0.7, 0.7j]
    csi[:, 2], csi[:, :, 5:8] = np.nan, np.nan
    present = ~np.isnan(csi[0])
    x, psi = csi[:, present], psi[present] / np.linalg.norm(psi[present], axis=0)
    covariance = np.eye(len(psi)) + psi * gains @ psi.conj().T
    explained = np.einsum("si,ij,sj->", x.conj(), np.eye(len(psi)) - np.linalg.inv(covariance), x)

    spectrum, factor = spectrum_of(csi.astype(np.complex64)), np.zeros((3, 3), np.complex64)
    log_determinant = coherent._factorize(spectrum, rows, columns, gains, 3, factor)
    energy = np.zeros(7, np.float32)
    _, top = coherent._climb(spectrum, rows, columns, 3, factor, np.zeros((7, 3, 3), "c8"), energy)
    assert log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1], rel=1e-4)
    assert energy[3] == pytest.approx(explained.real, rel=1e-4)
    assert top >= energy.max()


def test_peaks_are_the_paths():
    rays = {"power": [1, 0.3, 0.1], "delay_s": [201e-9, 213e-9, 950e-9], "u": [0.31, 0.4, -0.7]}
    channel = Channels(xy_m=np.zeros((1, 2)), **{k: np.array([v]) for k, v in rays.items()})
    sounder = Sounder.csi(clock_sigma_s=0)
    spectrum = spectrum_of(observe(channel, sounder, snr_db=25).csi[0])
    peaks = find_peaks(spectrum, matched_map(spectrum), sounder)[:3]
    assert peaks["delay_ns"] == pytest.approx([201, 213, 950], abs=1)
    assert peaks["u"] == pytest.approx(rays["u"], abs=0.012)
    assert peaks["power"] / peaks["power"][0] == pytest.approx(rays["power"], rel=0.3)


def test_the_centre_is_the_geometric_median():
    rng = np.random.default_rng(0)
    xy_m, weight = rng.lognormal(2, 1, (200, 2)) + 5e6, rng.dirichlet(np.ones(200))
    best = minimize(lambda at: weight @ np.linalg.norm(xy_m - 5e6 - at, axis=1), [5, 5])
    *centre_m, spread_m = centre(xy_m, weight.astype(np.float32), 0.1)
    assert np.subtract(centre_m, 5e6) == pytest.approx(best.x, abs=0.02)
    assert spread_m == pytest.approx(best.fun, rel=1e-3)


@pytest.mark.parametrize(
    "sounder",
    [Sounder(), Sounder(first_arrival_aligned=False, has_profile=False), Sounder.csi()],
    ids=["aligned", "not aligned", "csi"],
)
@pytest.mark.parametrize("synchronized", [True, False])
def test_fixes_beat_the_grid_also_when_most_cells_are_screened_out(
    radio_map, queries, sounder, synchronized, monkeypatch
):
    observations = observe(queries[:40], sounder, snr_db=20, synchronized=synchronized)
    nearest_m = np.linalg.norm(queries.xy_m[:40, None] - radio_map.xy_m, axis=2).min(axis=1)
    estimator = Likelihood(radio_map, sounder, Model())
    for scanned in (len(radio_map), 100):
        monkeypatch.setattr(screen, "MAX_SCANNED", scanned)
        error_m = np.linalg.norm(estimator.estimate(observations).xy_m - queries.xy_m[:40], axis=1)
        assert np.median(error_m) < 0.4 * np.median(nearest_m)
        assert error_m.max() < 1.4


def test_a_sharp_posterior_gets_more_points_and_ends_near_a_thorough_search(
    radio_map, queries, monkeypatch
):
    estimator = Likelihood(radio_map, Sounder(), Model())
    sharp, broad = (observe(queries[:40], Sounder(), snr_db=snr_db) for snr_db in (22, 0))
    drawn = [
        np.mean([len(one.points) for one in search(estimator.table, batch, Settings())])
        for batch in (sharp, broad)
    ]
    assert drawn[0] > 1.5 * drawn[1]
    usual = estimator.estimate(sharp)
    monkeypatch.setitem(BUDGETS, ("power", True), (len(radio_map), np.inf))
    monkeypatch.setattr("localizer.methods.likelihood.ideal_line.search.POINTS_PER_ROUND", 1000)
    moved_m = np.linalg.norm(usual.xy_m - estimator.estimate(sharp).xy_m, axis=1)
    assert 0 < np.median(moved_m / usual.spread_m) < 0.1


def test_the_prior_is_uniform_over_the_area_however_dense_the_cells():
    """One ray at one angle says nothing of range, so the estimate is the middle of the strip."""
    x_m = np.concatenate([np.arange(30, 50, 0.7), np.arange(50, 70.1, 1.0)])
    survey = courtyard(xy_m=np.column_stack([x_m, np.zeros(len(x_m))]))
    survey.rays.power_db[np.arange(len(survey.rays.power_db)) % 5 > 0] = -200
    radio_map = build_map(survey)
    maps = observe(Channels.of(radio_map, np.array([5])), Sounder(), synchronized=False)
    x_m = Likelihood(radio_map, Sounder(), Model()).estimate(maps).xy_m[0, 0]
    assert abs(x_m - 50) < 0.5 * abs(np.median(radio_map.xy_m[:, 0]) - 50)


def test_models_keep_the_stored_key_of_the_temperature_s_growth(radio_map, queries):
    estimator = Likelihood(radio_map, Sounder(), Model(settings={"temperature": 1, "heat": 0.5}))
    assert estimator.settings.temperature_at(free_fit=16) == 3
    stored = estimator.adapt([observe(queries[:5], Sounder())], silent).settings
    assert list(stored)[:3] == ["temperature", "heat", "floor"]
    assert Settings.from_json(stored).to_json() == stored
