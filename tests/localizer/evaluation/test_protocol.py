from dataclasses import asdict, replace

import numpy as np
import pytest

from localizer.calibration.records import Correction
from localizer.calibration.training import train
from localizer.errors import InputError
from localizer.evaluation import systems
from localizer.evaluation.baselines.ladder import ClockedCorrelation
from localizer.evaluation.protocol import evaluate_captures, evaluate_survey
from localizer.evaluation.results import ASKED_COVERAGES
from localizer.inference.locating import Localizer
from localizer.maps.building import build_map
from localizer.radio.observations import Observations
from localizer.radio.simulation import simulate
from localizer.radio.sounder import Condition, Sounder
from rmstore.report import render_report
from tests.scenes import courtyard

SOUNDER = Sounder(antennas=8, delay_count=64)
MAP = build_map(courtyard(20, 14))
NOMINAL = [Condition()]
CHEAP = ["weighted-knn"]


def scattered(count, seed):
    xy_m = np.random.default_rng(seed).uniform((20, -5), (39, 8), (count, 2))
    return build_map(courtyard(xy_m=xy_m))


def captures(count=80, snr_db=15.0, seed=5):
    rng, condition = np.random.default_rng(seed), Condition(snr_db=snr_db)
    return simulate(scattered(count, seed), np.arange(count), SOUNDER, condition, rng)


def figures(evaluation, method):
    return [
        asdict(one) | {"time_per_fix_s": 0} for one in evaluation.results if one.method == method
    ]


@pytest.fixture
def spies(monkeypatch):
    """Two methods that note every map and observation they are shown."""
    notes = {"maps": [], "observations": []}

    class Spy(ClockedCorrelation):
        @classmethod
        def fit(cls, task):
            notes["maps"].append(task.radio_map)
            return super().fit(task)

        def estimate(self, observations):
            notes["maps"].append(self.radio_map)
            notes["observations"].append(observations)
            return super().estimate(observations)

    class SpySystem(systems.System):
        def estimator_class(self, sounder):
            return Spy

    for name in ("spy-1", "spy-2"):
        monkeypatch.setitem(systems.SYSTEMS, name, SpySystem(name, name, ""))
    return notes


def test_no_method_is_shown_a_query_s_cell_or_position_and_all_share_its_observation(spies):
    evaluation = evaluate_survey(MAP, SOUNDER, methods=["spy-1", "spy-2"], conditions=NOMINAL)
    queries = set(map(tuple, evaluation.outcomes[0].true_xy_m))
    assert len(queries) == len(MAP) // 2
    assert all(queries.isdisjoint(map(tuple, one.xy_m)) for one in spies["maps"])
    labelled = [one for one in spies["observations"] if not np.isnan(one.x_m).all()]
    assert all(queries.isdisjoint(map(tuple, one.true_xy_m)) for one in labelled)
    unlabelled = Observations.concatenate([o for o in spies["observations"] if o not in labelled])
    assert len(unlabelled) >= 2 * len(queries)
    np.testing.assert_array_equal(*np.split(unlabelled.power, 2))
    np.testing.assert_array_equal(*np.split(unlabelled.trigger_s, 2))


def test_figures_depend_on_the_seed_and_not_on_the_other_methods():
    def run(methods, seed):
        evaluation = evaluate_survey(MAP, SOUNDER, methods=methods, conditions=NOMINAL, seed=seed)
        return figures(evaluation, "bayesian-mmse")

    assert run(["bayesian-mmse"], 3) == run(["bayesian-mmse", "total-power"], 3)
    assert run(["bayesian-mmse"], 3) != run(["bayesian-mmse"], 4)


def test_the_table_sums_up_the_outcomes():
    evaluation = evaluate_survey(MAP, SOUNDER, methods=CHEAP, conditions=NOMINAL * 2, queries=50)
    assert evaluation.methods == ["correlation", "weighted-knn", "clocked-correlation"]
    (baseline, result, _), outcome = evaluation.results, evaluation.outcomes[1]
    assert result.queries == 50
    assert result.median_m == pytest.approx(np.sort(outcome.error_m)[24:26].mean())
    assert result.p90_gain_m == pytest.approx(baseline.p90_m - result.p90_m)
    assert result.p90_gain_low_m < result.p90_gain_m < result.p90_gain_high_m
    assert result.coverage == outcome.achieved_coverage[ASKED_COVERAGES.index(0.9)]
    assert (baseline.median_gain_low_m, baseline.median_gain_high_m) == (0, 0)


def test_coverage_on_scattered_receivers_is_what_was_asked():
    conditions = [Condition(snr_db=8)]
    evaluation = evaluate_survey(scattered(2400, 0), SOUNDER, methods=CHEAP, conditions=conditions)
    np.testing.assert_allclose(evaluation.outcomes[1].achieved_coverage, ASKED_COVERAGES, atol=0.07)


def test_captures_are_grouped_by_snr_and_clock():
    unclocked = captures(60, seed=8).with_values(trigger_s=np.full(60, np.nan))
    parts = [captures(70, 21.0), captures(60, 4.0, seed=6), captures(9, 9.0, seed=7), unclocked]
    evaluation = evaluate_captures(MAP, Observations.concatenate(parts), methods=CHEAP)
    found = [(str(one.condition), one.queries) for one in evaluation.results[::3]]
    assert found == [("20 dB S=4", 70), ("5 dB S=4", 69), ("15 dB S=4 unsynchronized", 60)]
    assert len(evaluation.map_xy_m) == len(MAP)


def test_a_trained_method_answers_captures_as_it_would_in_service():
    trained = train(MAP, SOUNDER, "likelihood", conditions=NOMINAL)
    calibration = replace(trained.calibration, correction=Correction(pointing_deg=2.0))
    trained, observed = replace(trained, calibration=calibration), captures()
    outcome = evaluate_captures(MAP, observed, [trained], methods=["likelihood"]).outcomes[-1]
    fixes = Localizer(MAP, [trained]).locate_all(observed)
    np.testing.assert_allclose(outcome.error_m, np.hypot(*(fixes.xy_m - observed.true_xy_m).T))
    np.testing.assert_allclose(outcome.radius_m, fixes.radius_m)
    np.testing.assert_array_equal(outcome.flagged, fixes.status != "ok")


def test_unusable_captures_are_left_out_with_a_warning():
    observed = captures()
    observed.x_m[:2], observed.power[5] = np.nan, np.nan
    with pytest.warns(UserWarning, match="3 of 80 captures are left out"):
        assert evaluate_captures(MAP, observed, methods=CHEAP).results[0].queries == 77


def test_captures_on_the_map_s_own_cells_draw_a_warning():
    observed = simulate(MAP, np.arange(20), SOUNDER, Condition(), np.random.default_rng(0))
    with pytest.warns(UserWarning, match="20 of 20 captures lie exactly on a cell"):
        evaluation = evaluate_captures(MAP, observed, methods=CHEAP)
    assert "20 of 20 captures lie exactly on a cell" in render_report(evaluation, "yard@1")


@pytest.mark.parametrize(
    ("damage", "message"), [("x_m", "has a true position"), ("power", "unusable numbers")]
)
def test_captures_that_cannot_be_evaluated_are_refused(damage, message):
    observed = captures(10)
    getattr(observed, damage)[:] = np.nan
    with pytest.raises(InputError, match=message):
        evaluate_captures(MAP, observed, methods=CHEAP)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": ["music"]}, "no method 'music'"),
        ({"alpha": float("nan")}, "alpha is nan"),
        ({"queries": 0}, "0 queries"),
        ({"seed": 2**63}, "The seed"),
        ({"conditions": [Condition(snapshots=0)]}, "Cannot evaluate at"),
        ({"radio_map": MAP.take(slice(9))}, "Survey at least 16"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        evaluate_survey(**{"radio_map": MAP, "sounder": SOUNDER} | arguments)
