"""The paper's Theorem 1, which bounds how well one path can be told from two close ones."""

import numpy as np
import pytest

from localizer.evaluation.bounds import TwoPointTest
from localizer.radio.sounder import Condition, Sounder

SOUNDER = Sounder(delay_count=17)


def two_point(separation_ns, snr_db=10.0, snapshots=4):
    condition = Condition(snr_db=snr_db, snapshots=snapshots)
    return TwoPointTest(separation_s=separation_ns * 1e-9, sounder=SOUNDER, condition=condition)


def test_rho_is_the_overlap_of_the_two_densities():
    """∫√(pq) = E_p √(q/p), by Monte Carlo in the real embedding and with SciPy's densities."""
    from scipy.stats import multivariate_normal

    def density(delays_ns):
        pulses = np.sinc(0.1 * (SOUNDER.delay_s * 1e9 - np.array(delays_ns)[:, None]))
        covariance = 10 / len(pulses) * pulses.T @ pulses + np.eye(17)
        return multivariate_normal(cov=np.kron(np.eye(2), covariance / 2), seed=0)

    one, two = density([0]), density([-3, 3])
    draws = two.rvs(40_000)
    overlap = np.exp((one.logpdf(draws) - two.logpdf(draws)) / 2).mean()
    assert np.exp(-two_point(6).bhattacharyya_distance()) == pytest.approx(overlap, abs=0.01)


@pytest.mark.parametrize(("snr_db", "snapshots"), [(0, 16), (10, 4), (20, 1)])
@pytest.mark.parametrize("separation_ns", [1, 3, 6])
def test_no_detector_beats_the_bound(separation_ns, snr_db, snapshots):
    test = two_point(separation_ns, snr_db, snapshots)
    best, from_power = test.detector_errors(4000, np.random.default_rng(0))
    noise = 0.015
    assert test.error_bound() - noise <= best <= from_power + noise
    # The best detector is also no worse than ρ^S / 2, so the bound is not far too low.
    assert best <= np.exp(-snapshots * test.bhattacharyya_distance()) / 2 + noise


def test_the_distance_vanishes_as_the_fourth_power_with_the_stated_constant():
    near, nearer = two_point(0.2), two_point(0.1)
    ratio = near.bhattacharyya_distance() / nearer.bhattacharyya_distance()
    assert ratio == pytest.approx(16, rel=0.01)
    assert nearer.bhattacharyya_distance() == pytest.approx(nearer.fourth_power_law(), rel=0.005)
    assert nearer.error_bound() == pytest.approx(0.5, abs=0.002)
