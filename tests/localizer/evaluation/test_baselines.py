from dataclasses import replace

import numpy as np
import pytest

from benchmarks.study import diffusion, plan
from localizer.calibration.records import Calibration
from localizer.calibration.training import fit_model
from localizer.evaluation.baselines import networks
from localizer.evaluation.baselines.signatures import clean_maps
from localizer.evaluation.contestant import Contestant
from localizer.evaluation.protocol import draw_queries
from localizer.evaluation.trials import simulated_trial
from localizer.maps.building import build_map
from localizer.progress import silent
from localizer.radio.simulation import Channels, simulate
from localizer.radio.sounder import Condition, Sounder
from tests.scenes import courtyard

SMALL = Sounder(antennas=8, delay_start_s=-20e-9, delay_count=64)
SOUNDERS = {
    "aligned": SMALL,
    "unaligned": replace(SMALL, first_arrival_aligned=False, has_profile=False, delay_count=96),
    "csi": Sounder.csi(antennas=8, subcarriers=32),  # Its 320 ns wrap the longest paths.
}
CLEAR = Condition(snr_db=25, snapshots=16)
KEPT, QUERIES = draw_queries(build_map(courtyard(20, 14, 2.0)), 60, seed=0)
GUESSING_M = np.median(np.linalg.norm(QUERIES.xy_m - KEPT.xy_m.mean(axis=0), axis=1))


def errors_m(name, sounder=SMALL, condition=CLEAR, queries=QUERIES, radio_map=KEPT):
    system = plan.SYSTEMS[name]
    model = fit_model(system.estimator_class(sounder), KEPT, sounder, 0, silent)
    trial = simulated_trial(queries, sounder, condition, 0)
    contestant = Contestant(system, radio_map, sounder, model)
    return contestant.answer(trial, Calibration(sets=()), 0.1).error_m


def test_a_signature_is_the_mean_of_the_observations_without_their_noise():
    condition = Condition(snr_db=20, snapshots=4000)
    seen = simulate(KEPT, np.array([7]), SMALL, condition, np.random.default_rng(0))
    np.testing.assert_allclose(
        (seen.power[0] - 1) / 100, next(clean_maps(KEPT, SMALL))[7], atol=0.02
    )


@pytest.mark.parametrize("sounder", SOUNDERS.values(), ids=SOUNDERS)
@pytest.mark.parametrize("name", ["correlation", "joint-correlation", "clocked-correlation"])
def test_correlation_finds_a_cell_from_its_own_clear_observation(name, sounder):
    assert np.mean(errors_m(name, sounder, queries=Channels.of(KEPT)[::3]) == 0) > 0.8


def test_a_comb_long_enough_to_be_shortened_is_matched_too():
    sounder, own = Sounder.csi(antennas=8, subcarriers=700), Channels.of(KEPT)[::14]
    assert np.mean(errors_m("clocked-correlation", sounder, queries=own) == 0) >= 0.8


def test_the_ladder_descends_and_the_oracles_bound_it():
    condition = Condition(snr_db=12)
    ladder = ["total-power", "angular-spectrum", "correlation", "clocked-correlation"]
    error_m = {name: errors_m(name, condition=condition) for name in ladder}
    assert np.all(np.diff([error_m[name].mean() for name in ladder]) < 0)
    top_three_m = errors_m("oracle-top3", condition=condition)
    assert np.all(top_three_m <= error_m["correlation"])
    assert top_three_m.mean() < error_m["correlation"].mean()
    np.testing.assert_allclose(errors_m("oracle-cell"), 2.0)


@pytest.mark.parametrize("name", ["correlation-3nn", "weighted-knn", "bayesian-mmse"])
def test_averaging_neighbours_gets_below_the_grid(name):
    assert np.mean(errors_m(name) < 1.9) > 0.25


@pytest.mark.parametrize("sounder", SOUNDERS.values(), ids=SOUNDERS)
def test_only_the_clock_tells_twins_apart(sounder):
    """The same rays 100 ns later and 100 m away."""
    twins = KEPT.take(np.array([40] * 10))
    late = np.arange(10) >= 5
    twins = replace(
        twins,
        position_m=twins.position_m + 100 * late[:, None],
        first_arrival_s=twins.first_arrival_s + 100e-9 * late,
        rays=replace(twins.rays, delay_s=twins.rays.delay_s + 100e-9 * np.repeat(late, 5)),
    )

    def found(name, condition):
        return np.mean(errors_m(name, sounder, condition, Channels.of(twins), twins) == 0)

    assert found("clocked-correlation", CLEAR) == 1
    assert found("joint-correlation", CLEAR) < 1
    assert found("clocked-correlation", replace(CLEAR, synchronized=False)) < 1


@pytest.mark.parametrize(
    ("name", "sounder"),
    [("cnn-regression", "csi"), ("cnn-classification", "aligned"), ("strong-cnn", "unaligned")],
)
def test_a_briefly_trained_network_beats_guessing(name, sounder, monkeypatch):
    kind = plan.SYSTEMS[name].estimator_class(SOUNDERS[sounder])
    monkeypatch.setattr(kind, "RECIPE", replace(kind.RECIPE, steps=70, batch=24))
    assert np.median(errors_m(name, SOUNDERS[sounder])) < GUESSING_M / 2


def test_a_network_depends_on_its_seed_alone(monkeypatch):
    monkeypatch.setattr(networks.CnnClassification, "RECIPE", networks.Recipe(steps=8, batch=8))
    np.testing.assert_array_equal(errors_m("cnn-classification"), errors_m("cnn-classification"))


@pytest.mark.parametrize("name", ["conditional-diffusion", "posterior-sampling"])
def test_a_briefly_trained_diffusion_model_beats_guessing(name, monkeypatch):
    monkeypatch.setattr(diffusion._Diffusion, "STEPS", 120)
    monkeypatch.setattr(diffusion, "_BATCH", 32)
    assert np.median(errors_m(name)) < GUESSING_M / 2
