import numpy as np
import pytest

from localizer.evaluation.statistics import hit_rate, paired_gain


def test_pairing_cancels_what_makes_a_query_hard():
    rng = np.random.default_rng(0)
    error_m = rng.lognormal(1, 1, 200)
    gain = paired_gain(error_m + 0.25, error_m, 0.9, rng)
    assert (gain.low_m, gain.gain_m, gain.high_m) == pytest.approx((0.25, 0.25, 0.25))


def test_the_interval_holds_the_true_gain_about_95_times_in_100():
    rng = np.random.default_rng(1)
    true_gain_m = (3 - 2) * np.log(2)
    gains = [
        paired_gain(rng.exponential(3, 60), rng.exponential(2, 60), 0.5, rng) for _ in range(150)
    ]
    assert 0.9 <= np.mean([one.low_m <= true_gain_m <= one.high_m for one in gains]) < 0.995


def test_a_hit_is_within_one_and_a_half_metres():
    assert hit_rate(np.array([0.0, 1.5, 1.51, 9.0])) == 0.5
