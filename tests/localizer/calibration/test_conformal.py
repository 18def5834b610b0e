import numpy as np
import pytest

from localizer import CalibrationSet, Condition, Sounder
from localizer.calibration.conformal import Conformal, conformal_quantile


def constant_set(value, basis="simulated", size=99, **condition):
    scores = np.full(size, value, np.float32)
    return CalibrationSet(
        condition=Condition(**condition),
        first_arrival_aligned=False,
        basis=basis,
        score=scores,
        error_m=scores,
        misfit=scores,
    )


def radius(sets, snr_db, snapshots=4, synchronized=True, alpha=0.1):
    limits = Conformal(sets, Sounder()).limits(
        np.array([snr_db]), snapshots, np.array([10e-9 if synchronized else np.inf]), False, alpha
    )
    return limits.radius_per_spread[0], limits.measured[0]


@pytest.mark.parametrize(("count", "alpha"), [(19, 0.1), (30, 0.1), (24, 0.32)])
def test_coverage_is_bounded_from_below_and_from_above(count, alpha):
    draws = np.random.default_rng(0).lognormal(size=(20_000, count + 1))
    covered = np.mean([row[0] <= conformal_quantile(row[1:], alpha) for row in draws])
    assert 1 - alpha - 0.008 <= covered <= 1 - alpha + 1 / (count + 1) + 0.008


def test_too_few_scores_give_an_infinite_radius():
    assert conformal_quantile(np.arange(9.0), 0.1) == 8
    assert conformal_quantile(np.arange(8.0), 0.1) == np.inf
    assert radius([constant_set(1)], 15, alpha=0.001)[0] == np.inf


def test_simulated_conditions_are_exact_on_their_grid_and_interpolated_between():
    sets = [
        constant_set(8, snr_db=0),
        constant_set(2, snr_db=10),
        constant_set(32, snr_db=10, snapshots=1),
    ]
    expected = {(0, 4): 8, (10, 4): 2, (5, 4): 4, (60, 4): 2, (-40, 4): 8, (10, 2): 8, (10, 64): 2}
    assert {key: radius(sets, *key)[0] for key in expected} == pytest.approx(expected, rel=1e-3)


def test_a_timing_that_was_never_calibrated_promises_nothing():
    assert radius([constant_set(1)], 15, synchronized=False)[0] == np.inf


def test_measured_sets_answer_nearby_and_bound_the_simulated_ones_elsewhere():
    simulated = [
        constant_set(9, snr_db=0),
        constant_set(1, snr_db=30),
        constant_set(1, snapshots=1),
    ]
    sets = [
        *simulated,
        constant_set(3, "measured", snr_db=15),
        constant_set(2, "measured", snr_db=20),
    ]
    assert radius(sets, 17.4) == (3, True)
    assert radius(sets, 17.6) == (2, True)
    assert radius(sets, 30) == (2, False)
    assert radius(sets, 15, snapshots=1) == (3, False)
    assert radius(sets, 0) == (pytest.approx(9), False)
