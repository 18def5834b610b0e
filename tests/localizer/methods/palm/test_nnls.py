import numpy as np
import pytest
from scipy import optimize

from localizer.methods.palm.front_end import nnls


def pulses(oversampling):
    offset = np.arange(48) / 2 - np.arange(24 * oversampling)[:, None] / oversampling
    return np.vstack([np.sinc(offset) ** 2, np.ones(48)])


def problem(seed, columns):
    rng = np.random.default_rng(seed)
    mean = 1 + rng.exponential(30, 4) @ columns[rng.integers(len(columns), size=4)]
    return mean * rng.gamma(4, 1 / 4, len(mean)), mean / 2


@pytest.mark.parametrize("oversampling", [1, 4, 10])
def test_reaches_scipys_optimum_without_the_fallback(oversampling):
    columns = pulses(oversampling)
    for seed in range(25):
        samples, deviation = problem(seed, columns)
        amplitude, converged = nnls._active_set(columns, samples, deviation, 3 * len(columns))
        expected, least = optimize.nnls((columns / deviation).T, samples / deviation)
        assert converged
        assert amplitude.min() >= 0
        residual = np.linalg.norm((amplitude @ columns - samples) / deviation)
        assert residual == pytest.approx(least, rel=1e-4)
        np.testing.assert_allclose(amplitude @ columns, expected @ columns, rtol=1e-2)


@pytest.mark.parametrize("shape", [(6, 20), (20, 6), (1, 1)])
def test_agrees_with_scipy_on_signed_columns(shape):
    rng = np.random.default_rng(0)
    for _ in range(30):
        columns, samples = rng.normal(size=shape), rng.normal(size=shape[1])
        amplitude = nnls.whitened_solve(columns, samples, np.ones(shape[1]))
        expected, _ = optimize.nnls(columns.T, samples)
        np.testing.assert_allclose(amplitude @ columns, expected @ columns, atol=1e-4)


def test_a_stalled_solve_is_repeated_and_then_projected(monkeypatch):
    columns = pulses(1)
    samples, deviation = problem(0, columns)
    expected = nnls.whitened_solve(columns, samples, deviation)
    solve = nnls._active_set
    monkeypatch.setattr(nnls, "_active_set", lambda *given: solve(*given[:3], 1))
    np.testing.assert_allclose(
        nnls.whitened_solve(columns, samples, deviation), expected, atol=1e-6
    )

    def stall(*_, **__):
        raise RuntimeError("Maximum number of iterations reached.")

    monkeypatch.setattr(optimize, "nnls", stall)
    projected = nnls.whitened_solve(columns, samples, deviation)
    assert projected.min() >= 0
    assert projected.argmax() == expected.argmax()
