import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from localizer.calibration.training import fit_model
from localizer.maps.building import build_map
from localizer.maps.holdout import split_cells
from localizer.maps.survey import Rays
from localizer.methods.palm import Palm, Variant
from localizer.methods.palm.fitting import expert
from localizer.methods.palm.settings import Settings
from localizer.preparation import cleaning
from localizer.progress import silent
from localizer.radio.simulation import Channels, simulate
from localizer.radio.sounder import Sounder
from tests.localizer.methods.palm.observing import (
    PAPER,
    UNALIGNED,
    WRAPPING_CSI,
    errors_m,
    observed,
)
from tests.scenes import courtyard


def fitted(radio_map, sounder=PAPER):
    return fit_model(Palm, radio_map, sounder, 0, silent)


def assert_finite(estimates):
    assert np.isfinite([*estimates.xy_m.T, estimates.score, estimates.misfit]).all()


@pytest.mark.parametrize("synchronized", [True, False])
@pytest.mark.parametrize(
    "sounder",
    [PAPER, UNALIGNED, WRAPPING_CSI, Sounder.csi(subcarriers=12), replace(PAPER, delay_count=400)],
    ids=["paper", "unaligned", "csi", "aliased first arrivals", "long"],
)
def test_it_locates_receivers_between_the_cells(yard, between, model, sounder, synchronized):
    observations = observed(between, sounder, snr_db=20, synchronized=synchronized)
    assert np.median(errors_m(Palm(yard, sounder, model), observations)) < 0.6


def test_each_stage_of_the_cascade_helps(yard, between, model):
    observations = observed(between.take(np.arange(240) % 60), snr_db=15)
    hard, refined, full, expert_alone = (
        errors_m(Palm(yard, PAPER, model, variant), observations).mean()
        for variant in (
            Variant(expert=False, refine=False),
            Variant(expert=False),
            Variant(),
            Variant(physics=False, refine=False),
        )
    )
    assert full < refined < hard
    assert full < expert_alone < 1.5


def test_the_hard_best_cell_has_the_best_physics_score(yard, between, model):
    observations = observed(between, synchronized=False)
    palm = Palm(yard, PAPER, model, Variant(expert=False, refine=False))
    estimates, scores = palm.estimate(observations), palm.cell_scores(observations)
    np.testing.assert_array_equal(estimates.xy_m, yard.xy_m[estimates.cell])
    np.testing.assert_allclose(estimates.score, scores.max(axis=1))


def test_the_posterior_surrounds_the_fix(yard, between, model):
    palm, observation = Palm(yard, PAPER, model), observed(between)[0]
    posterior = palm.posterior(observation)
    assert posterior.probability.sum() == pytest.approx(1)
    mean_m = posterior.probability @ posterior.xy_m
    assert np.linalg.norm(mean_m - palm.estimate(observation).xy_m) < 1


@pytest.mark.parametrize("synchronized", [True, False])
def test_receivers_beyond_the_map_misfit(yard, between, model, synchronized):
    outside = build_map(courtyard(xy_m=between.xy_m + np.array([25, 25])))
    within, beyond = (
        Palm(yard, PAPER, model).estimate(observed(one, snr_db=20, synchronized=synchronized))
        for one in (between, outside)
    )
    assert np.mean(beyond.misfit > np.quantile(within.misfit, 0.95)) > 0.9


def test_a_clock_that_no_cell_fits_is_set_aside_and_reported(yard, between, model):
    palm, observations = Palm(yard, PAPER, model), observed(between, snr_db=20)
    late = observations.with_values(trigger_s=observations.trigger_s + 1e-3)
    assert np.median(errors_m(palm, late)) < 0.6
    assert palm.estimate(late).misfit.min() > palm.estimate(observations).misfit.max()


@pytest.mark.parametrize("sounder", [PAPER, UNALIGNED, WRAPPING_CSI], ids=["paper", "not", "csi"])
def test_noise_and_extreme_signals_give_finite_estimates(yard, between, model, sounder):
    palm = Palm(yard, sounder, model)
    for snr_db, snapshots in [(-60, 1), (-60, 200), (65, 1)]:
        observations = observed(between.take(slice(8)), sounder, snr_db=snr_db, snapshots=snapshots)
        assert_finite(palm.estimate(observations))
        assert_finite(palm.estimate(observations.with_values(snr_db=30 - observations.snr_db / 2)))
    assert len(palm.estimate(observations[:0]).cell) == 0


@pytest.mark.parametrize("sounder", [PAPER, UNALIGNED, WRAPPING_CSI], ids=["paper", "not", "csi"])
def test_a_weak_signal_is_heard_and_noise_is_not(yard, between, model, sounder):
    palm = Palm(yard, sounder, model)
    weak_db = 11 if sounder.kind == "csi" else 8  # CSI has half as many independent samples.
    noise, weak = (palm.estimate(observed(between, sounder, snr_db=db)) for db in (-60, weak_db))
    assert noise.heard.mean() < 0.04
    assert weak.heard.mean() > 0.9


def test_a_flat_map_has_no_atoms_and_still_an_estimate(yard, between, model):
    flat = observed(between.take(slice(1)), UNALIGNED).with_values(power=np.ones((1, 16, 96), "f4"))
    palm = Palm(yard, UNALIGNED, model)
    assert len(next(palm.pipeline.read(flat)).delay.power) == 0
    assert_finite(palm.estimate(flat))


@pytest.mark.parametrize(
    "sounder",
    [
        Sounder(antennas=1, bandwidth_hz=12.5e6, delay_step_s=80e-9, delay_count=8),
        Sounder.csi(antennas=3, bandwidth_hz=400e6, subcarriers=300),
    ],
    ids=str,
)
def test_it_fits_eight_cells_of_one_ray(sounder):
    survey = courtyard(4, 2)
    first = {name: column[::5] for name, column in survey.rays.columns().items()}
    radio_map = build_map(replace(survey, rays=Rays(offsets=np.arange(9), **first)))
    estimates = Palm(radio_map, sounder, fitted(radio_map, sounder)).estimate(
        observed(radio_map, sounder)
    )
    assert_finite(estimates)
    assert np.linalg.norm(estimates.xy_m - radio_map.xy_m, axis=1).max() < 5


def test_fitting_is_repeatable_and_renders_no_conformal_cell(monkeypatch):
    radio_map, rendered = build_map(courtyard(5, 4)), set()
    expected = fitted(radio_map)

    def recording(source, cells, *rest):
        rendered.update(map(tuple, source.xy_m[cells]))
        return simulate(source, cells, *rest)

    for module in (cleaning, expert):
        monkeypatch.setattr(module, "simulate", recording)
    again, split = fitted(radio_map), split_cells(radio_map)
    assert rendered == set(map(tuple, radio_map.without(split.conformal).xy_m))
    assert again.settings == expected.settings
    np.testing.assert_equal(again.arrays, expected.arrays)


def test_settings_survive_json(model):
    assert Settings.from_json(json.loads(json.dumps(model.settings))).to_json() == model.settings


def test_adapting_to_a_wrong_map_widens_the_match_and_helps(yard, between, model):
    def weathered(seed):
        rng, channels = np.random.default_rng(seed), Channels.of(between, np.arange(180) % 60)
        delay_s, u = (rng.normal(0, sigma, channels.u.shape) for sigma in (4e-9, 0.03))
        power = channels.power * 10 ** rng.normal(0, 0.4, channels.u.shape)
        changed = replace(
            channels, delay_s=channels.delay_s + delay_s, u=channels.u + u, power=power
        )
        return observed(changed, seed=seed, snr_db=20)

    palm, fresh = Palm(yard, PAPER, model), weathered(2)
    adapted = palm.adapt([weathered(1)], silent)
    before, after = (Settings.from_json(one.settings).matcher for one in (model, adapted))
    assert after.delay.map_scale > before.delay.map_scale
    assert after.angle.level_sigma_db > before.angle.level_sigma_db
    assert errors_m(Palm(yard, PAPER, adapted), fresh).mean() < 0.9 * errors_m(palm, fresh).mean()


def test_threads_get_what_one_batch_gets(yard, between, model):
    observations, palm = observed(between), Palm(yard, PAPER, model)
    with ThreadPoolExecutor(4) as pool:
        xy_m = [one.xy_m[0] for one in pool.map(palm.estimate, observations)]
    np.testing.assert_array_equal(xy_m, palm.estimate(observations).xy_m)


def test_only_fitting_imports_torch():
    code = "import sys, localizer.methods.palm; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
