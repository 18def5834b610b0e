import numpy as np
import pytest
from scipy import linalg, stats

from localizer.methods.evidence import Hypotheses
from localizer.scenes.filter.belief import Belief
from localizer.scenes.filter.motion import GAITS, ClockModel, predict
from localizer.scenes.filter.update import Likelihood, Prior, update

PRIOR = Prior(area_m2=1e4, clock_sigma_ns=100.0)
FAR_M = np.array([5e5, 4e6, 0, 0, 0])  # Projected coordinates are this large.


def random_covariances(count, size, rng):
    factor = rng.normal(size=(count, size, size))
    return factor @ factor.swapaxes(1, 2) + np.eye(size)


def walkers(count, rng, anywhere=0.0):
    return Belief(
        weight=rng.dirichlet(np.ones(count)) * (1 - anywhere),
        mean=FAR_M + rng.normal(size=(count, 5)),
        covariance=random_covariances(count, 5, rng),
        gait=np.ones(count, int),
        anywhere=anywhere,
        time_s=0.0,
        captures=1,
    )


def moments(weight, mean, covariance):
    centre = weight @ mean / weight.sum()
    spread = covariance + (mean - centre)[:, :, None] * (mean - centre)[:, None]
    return centre - FAR_M, np.tensordot(weight, spread, 1) / weight.sum()


def test_the_update_has_the_moments_of_every_kalman_update_together():
    rng = np.random.default_rng(0)
    belief, mass = walkers(4, rng), np.array([30.0, 100.0])
    seen = Hypotheses(
        mean=FAR_M[:3] + rng.normal(size=(2, 3)),
        covariance=random_covariances(2, 3, rng),
        log_mass=np.log(mass),
    )
    parts = list(zip(0.05 * belief.weight, belief.mean, belief.covariance, strict=True))
    for weight, mean, covariance in zip(belief.weight, belief.mean, belief.covariance, strict=True):
        for j in range(2):
            innovation = covariance[:3, :3] + seen.covariance[j]
            gain = covariance[:, :3] @ np.linalg.inv(innovation)
            density = stats.multivariate_normal(mean[:3], innovation).pdf(seen.mean[j])
            parts.append(
                (
                    weight * mass[j] * density,
                    mean + gain @ (seen.mean[j] - mean[:3]),
                    covariance - gain @ covariance[:3],
                )
            )
    weight, mean, covariance = map(np.array, zip(*parts, strict=True))
    # A bias a whole period away is the same bias.
    likelihood = Likelihood(
        components=seen.delayed(1000, 0), floor=0.05, period_ns=1000.0, is_synchronized=True
    )
    found, trust = update(belief, np.empty((4, 0)), likelihood, PRIOR)
    for one, other in zip(
        moments(found.weight, found.mean, found.covariance),
        moments(weight, mean, covariance),
        strict=True,
    ):
        np.testing.assert_allclose(one, other, atol=1e-6)
    assert (found.weight @ trust).item() == pytest.approx(weight[4:].sum() / weight.sum())


@pytest.mark.parametrize("is_synchronized", [True, False])
def test_a_new_device_gets_the_likelihood_times_the_priors(is_synchronized):
    seen = Hypotheses(
        mean=np.array([[0.0, 0, 0], [50, 0, 200]]),
        covariance=np.array([np.eye(3)] * 2),
        log_mass=np.log([2e6, 2e6]),
    )
    likelihood = Likelihood(
        components=seen, floor=0.1, period_ns=1000.0, is_synchronized=is_synchronized
    )
    found, _ = update(Belief.unknown(), np.empty((0, 0)), likelihood, PRIOR)
    by_bias = stats.norm(0, 100).pdf([0, 200]) if is_synchronized else np.full(2, 1e-3)
    expected = np.r_[2e6 / PRIOR.area_m2 * by_bias, 0.1]
    is_far = found.mean[:, 0] > 25
    shares = [found.weight[~is_far].sum(), found.weight[is_far].sum(), found.anywhere]
    assert shares == pytest.approx(expected / expected.sum(), rel=0.01)


def test_a_prediction_solves_the_motion_and_splits_by_gait_and_jump():
    belief, clock, elapsed_s = walkers(1, np.random.default_rng(0)), ClockModel(), 1.5
    predicted = predict(belief, elapsed_s, clock, 100.0)
    assert (len(predicted), predicted.weight.sum() + predicted.anywhere) == pytest.approx((6, 1))
    has_jumped = predicted.covariance[:, 2, 2] == 100.0**2
    jumped_share = predicted.weight[has_jumped].sum() / predicted.weight.sum()
    assert jumped_share == pytest.approx(1 - np.exp(-clock.jumps_per_s * elapsed_s))
    for index, gait in enumerate(GAITS):
        drift = np.diag([0, 0, 0, -1 / gait.memory_s, -1 / gait.memory_s]) + np.eye(5, k=3)
        diffusion = np.diag(
            [0, 0, clock.drift_ns_per_root_s**2, *[2 * gait.speed_sigma_m_s**2 / gait.memory_s] * 2]
        )
        # Van Loan's method turns a continuous model into a discrete one.
        blocks = linalg.expm(elapsed_s * np.block([[-drift, diffusion], [0 * drift, drift.T]]))
        transition = blocks[5:, 5:].T
        (row,) = np.flatnonzero((predicted.gait == index) & ~has_jumped)
        np.testing.assert_allclose(predicted.mean[row], transition @ belief.mean[0], atol=1e-6)
        expected = transition @ belief.covariance[0] @ transition.T + transition @ blocks[:5, 5:]
        np.testing.assert_allclose(predicted.covariance[row], expected, atol=1e-8)
