import math

import numpy as np
import pytest

from localizer.evaluation.scenes.kalman import KalmanSettings, best_kalman, kalman_filtered
from localizer.evaluation.scenes.positions import Positions, SceneResult
from localizer.evaluation.scenes.singles import SingleFixes

RADIUS_PER_SIGMA = math.sqrt(-2 * math.log(0.1))
TIME_S = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 300))
WALK_M = TIME_S[:, None] * [1.2, 0.5]
ROWS = np.arange(len(TIME_S))


def noisy(xy_m, sigma_m=(1.0, 3.0)):
    sigma_m = np.tile(sigma_m, (len(xy_m), 1))
    noise_m = np.random.default_rng(1).normal(size=(*sigma_m.shape, 2)) * sigma_m[..., None]
    return SingleFixes(
        xy_m=xy_m[:, None] + noise_m,
        radius_m=RADIUS_PER_SIGMA * sigma_m,
        snr_db=-sigma_m,
        is_ok=np.ones(sigma_m.shape, bool),
    )


def test_averaging_weights_by_radius_and_ignores_flagged_and_missing_fixes():
    singles = SingleFixes(
        xy_m=np.array([[(0, 0), (5, 10), (99, 99), (np.nan, np.nan)]] * 2),
        radius_m=np.array([[1, 2, 1, np.nan]] * 2),
        snr_db=np.array([[5, 9, 20, np.nan]] * 2),
        is_ok=np.array([[True, True, False, False], [False] * 4]),
    )
    averaged = singles.averaged()
    assert averaged.xy_m == pytest.approx(np.array([(1, 2), (99, 99)]))
    assert averaged.is_flagged.tolist() == [False, True]


def test_the_kalman_filter_beats_the_average_and_covers_when_errors_are_normal():
    singles = noisy(WALK_M)
    averaged = SceneResult.of("", singles.averaged(), WALK_M)
    filtered = SceneResult.of("", best_kalman(singles, TIME_S, [ROWS], WALK_M, 0.1), WALK_M)
    assert filtered.median_m < 0.65 * averaged.median_m
    assert 0.85 < averaged.coverage < 0.95
    assert 0.85 < filtered.coverage < 0.99


def test_the_kalman_filter_ignores_an_outlier_and_restarts_after_a_jump():
    true_xy_m = WALK_M + 80 * (ROWS[:, None] >= 200)
    singles = noisy(true_xy_m)
    singles.xy_m[100] += 50
    answers = kalman_filtered(singles, TIME_S, [ROWS], KalmanSettings(0.01, 18.4, 2), 0.1)
    assert np.flatnonzero(answers.error_m(true_xy_m) > 6).tolist() == [200, 201]


def test_a_missing_position_is_a_miss_and_a_missing_truth_is_not_scored():
    answers = Positions(
        xy_m=np.array([(1, 0), (2, 0), (np.nan, np.nan), (7, 0)]),
        radius_m=np.array([2, 1, np.nan, 9]),
        is_flagged=np.array([False, False, True, True]),
    )
    result = SceneResult.of("", answers, np.array([(0, 0)] * 3 + [(np.nan, np.nan)]))
    assert (result.fixes, result.median_m, result.p90_m) == (3, 2, math.inf)
    assert (result.coverage, result.flagged) == (1 / 3, 1 / 3)
