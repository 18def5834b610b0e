from dataclasses import asdict, replace

import numpy as np
import pytest
from scipy.special import logsumexp

from localizer import Condition, Model
from localizer.methods.likelihood.panel import evidence as evidence_module
from localizer.methods.likelihood.panel.estimator import PanelLikelihood
from localizer.methods.likelihood.panel.scoring.clutter import weigh_peaks
from localizer.methods.likelihood.panel.scoring.mixture import cells_near
from localizer.methods.likelihood.panel.settings import Settings
from localizer.methods.posterior import clock_log_prior
from localizer.preparation.cleaning import prepare
from tests.localizer.methods.likelihood.panel import plain
from tests.panels import PHONE, SOUNDER, capture, devices, yard_map


def labelled(settings, captures):
    estimator = PanelLikelihood(yard_map(), SOUNDER, Model(settings=asdict(settings)))
    return estimator.labelled(prepare(captures).observations)


def mixed(evidence, xy_m, bias_s, score):
    (cells,), (shares,) = cells_near(evidence.table, xy_m[None])
    scores = [score(*plain.moved_paths(evidence, cell, xy_m, bias_s)) for cell in cells[shares > 0]]
    return logsumexp(scores, b=shares[shares > 0])


@pytest.mark.parametrize("snr_db", [18, 40])
def test_the_peaks_score_is_the_sum_over_assignments(snr_db):
    captures = capture(devices(3), condition=replace(PHONE, snr_db=snr_db))
    for one in labelled(Settings(), captures):
        evidence, (bias_s, _) = one.evidence, one.best_bias_s(np.inf)
        evidence.scoring = evidence.scoring._replace(leftover=np.empty((0, 0), np.float32))
        for away_m in (0.0, 0.4):
            xy_m = one.true_xy_m + away_m
            expected = mixed(
                evidence,
                xy_m,
                bias_s,
                lambda *moved, e=evidence: plain.peaks_score(e, *(part[:5] for part in moved)),
            )
            found = evidence.log_likelihood(xy_m[None], np.array([bias_s]))
            assert found.item() == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("has_gaps", [False, True], ids=["whole", "hopping, with a dead port"])
def test_the_coherent_score_is_the_gaussian_likelihood(has_gaps):
    captures = capture(devices(2), condition=Condition(snr_db=17, snapshots=2))
    if has_gaps:
        captures.csi[:, 0, :, 44:] = captures.csi[:, 1, :, :20] = captures.csi[:, :, 3] = np.nan
    for one in labelled(Settings(coherent_share=1.0), captures):
        evidence, (bias_s, _) = one.evidence, one.best_bias_s(np.inf)

        def score(_, place, signal, evidence=evidence):
            return plain.coherent_score(evidence, place, signal, 1.0) - evidence.free_fit

        found = evidence.log_likelihood(one.true_xy_m[None], np.array([bias_s]))
        # The kernel rounds delays to a sixteenth of a bin.
        assert found.item() == pytest.approx(mixed(evidence, one.true_xy_m, bias_s, score), abs=0.7)


def test_the_clutter_density_integrates_to_the_expected_number_of_peaks():
    (one,) = labelled(Settings(), capture(devices(1)))
    frame, settings = one.evidence.scoring.frame.copy(), Settings(unmapped=0.3, diffuse_peaks=2)
    frame["count"], frame["noise_density"] = 1, 0
    alone = weigh_peaks(frame, settings.record)
    first = -frame["log_rarity"][0]
    rng, low, high = np.random.default_rng(0), frame["threshold_level"], frame["level"][0]
    frame["count"], densities = 2, []
    for draw in rng.random((20_000, 4)):
        frame["delay"][1], frame["direction_0"][1], frame["direction_1"][1] = (
            draw[:3] * frame["period"][:3]
        )
        frame["level"][1] = low + draw[3] * (high - low)
        weigh_peaks(frame, settings.record)
        densities.append(
            np.exp(-frame["log_rarity"][1]) / per_amplitude(frame["level"][1], settings)
        )
    integral = np.mean(densities) * frame["period"][:3].prod() * (high - low)
    expected = first - np.log(per_amplitude(high, settings)) - alone
    assert integral == pytest.approx(expected, rel=0.12)


def per_amplitude(level, settings):
    """Nepers per unit of compressed amplitude."""
    return 2 * np.sqrt(np.exp(-level) + settings.compression**2)


def test_proposals_integrate_the_likelihood_that_any_position_gets(monkeypatch):
    monkeypatch.setattr(evidence_module, "BUDGET", evidence_module.Budget(800, 160, 4000))
    settings = Settings(direct_delay_sigma_ns=1.5, reflected_delay_sigma_ns=1.5, coherent_share=0.2)
    for one in labelled(settings, capture(devices(3), condition=replace(PHONE, snr_db=22))):
        evidence, (bias_s, _) = one.evidence, one.best_bias_s(np.inf)
        points = evidence.propose(np.inf)
        steps_m, steps_s = np.arange(-3, 3, 0.15), bias_s + np.arange(-12, 12, 0.5) * 1e-9
        grid_m = one.true_xy_m + np.stack(np.meshgrid(steps_m, steps_m), axis=2).reshape(-1, 2)
        on_grid = logsumexp(evidence.log_likelihood(grid_m, steps_s)) + np.log(0.15**2 * 0.5e-9)
        assert logsumexp(points.log_likelihood + points.log_volume) == pytest.approx(
            on_grid, abs=0.3
        )


def test_evidence_holds_no_clock_prior_and_says_nothing_off_the_map():
    captures = capture(devices(1))
    (one,), (sure,) = (
        labelled(Settings(), replace(captures, clock_sigma_s=s)) for s in (1e-7, 1e-9)
    )
    (late,) = labelled(Settings(), replace(captures, trigger_s=captures.trigger_s + 50e-9))
    xy_m, bias_s = np.array([one.true_xy_m, (500, 500)]), np.linspace(-3e-7, 3e-7, 601)
    scores = one.evidence.log_likelihood(xy_m, bias_s)
    assert scores[0].max() > 10
    assert (scores[1] == 0).all()
    np.testing.assert_array_equal(sure.evidence.log_likelihood(xy_m, bias_s), scores)
    np.testing.assert_allclose(
        late.evidence.log_likelihood(xy_m, bias_s + 50e-9), scores, atol=0.05
    )


@pytest.mark.parametrize("sigma_s", [1e-8, 2e-7, np.inf])
def test_the_clock_prior_is_a_density_over_one_period(sigma_s):
    bias_s = np.linspace(0, 1e-6, 2000, endpoint=False)
    assert np.exp(clock_log_prior(bias_s, sigma_s, 1e-6)).mean() * 1e-6 == pytest.approx(
        1, abs=0.01
    )
