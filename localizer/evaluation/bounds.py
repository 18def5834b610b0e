"""The paper's Theorem 1: a limit on how well any detector tells one path from two close ones."""

from dataclasses import dataclass

import numpy as np

from localizer.arrays import Complexes, Floats
from localizer.radio.sounder import Condition, Sounder


@dataclass(frozen=True, kw_only=True)
class TwoPointTest:
    """One Rayleigh path at delay 0, or two of half the power `separation_s` apart around it.

    The noise has unit power, and the one path's power is the condition's SNR.
    """

    separation_s: float
    sounder: Sounder
    condition: Condition

    def bhattacharyya_distance(self) -> float:
        """−log ρ, with ρ = √(det C₀ · det C₁) / det((C₀ + C₁) / 2), for one snapshot."""
        one, two = self._covariances()
        return _log_det((one + two) / 2) - (_log_det(one) + _log_det(two)) / 2

    def fourth_power_law(self) -> float:
        """The leading term of −log ρ: a² Δ⁴ ‖C₀^(−1/2) H C₀^(−1/2)‖² / 128."""
        step_s = 1e-3 / self.sounder.bandwidth_hz
        early, pulse, late = self._pulses(np.array([-step_s, 0, step_s]))
        slope, bend = (late - early) / (2 * step_s), (late - 2 * pulse + early) / step_s**2
        curvature = np.outer(slope, slope) + (np.outer(pulse, bend) + np.outer(bend, pulse)) / 2
        whitened = np.linalg.solve(self._covariances()[0], curvature)
        return float(self._power**2 * self.separation_s**4 / 128 * np.trace(whitened @ whitened))

    def error_bound(self) -> float:
        """Le Cam's lower bound on any detector's error rate: (1 − √(1 − ρ^(2S))) / 2."""
        exponent = 2 * self.condition.snapshots * max(self.bhattacharyya_distance(), 0.0)
        return float(1 - np.sqrt(-np.expm1(-exponent))) / 2

    def detector_errors(self, trials: int, rng: np.random.Generator) -> tuple[float, float]:
        """Simulate the error rates of the likelihood ratio test and of a test on averaged power.

        The first is the best detector there is. The second sees only what a power map keeps, and
        takes each sample to be an independent Gamma variable.
        """
        one, two = self._covariances()
        snapshots = np.concatenate([self._draw(paths, trials, rng) for paths in self._paths()])
        is_two = np.arange(2 * trials) >= trials

        def error_rate(first: Floats, second: Floats) -> float:
            contrast = np.linalg.inv(first) - np.linalg.inv(second)
            energy = ((snapshots @ contrast) * snapshots.conj()).real.sum(axis=2).mean(axis=1)
            return float(np.mean((energy > _log_det(second) - _log_det(first)) != is_two))

        return error_rate(one, two), error_rate(np.diag(np.diag(one)), np.diag(np.diag(two)))

    @property
    def _power(self) -> float:
        return 10 ** (self.condition.snr_db / 10)

    def _pulses(self, delay_s: Floats) -> Floats:
        """[path, delay]"""
        return np.sinc(self.sounder.bandwidth_hz * (self.sounder.delay_s - delay_s[:, None]))

    def _paths(self) -> list[Floats]:
        """Under each hypothesis, [path, delay]: the pulses times their mean amplitudes."""
        delays_s = (np.zeros(1), np.array([-0.5, 0.5]) * self.separation_s)
        return [np.sqrt(self._power / len(one)) * self._pulses(one) for one in delays_s]

    def _covariances(self) -> list[Floats]:
        return [paths.T @ paths + np.eye(paths.shape[1]) for paths in self._paths()]

    def _draw(self, paths: Floats, trials: int, rng: np.random.Generator) -> Complexes:
        """[trial, snapshot, delay]"""

        def circular_normal(width: int) -> Complexes:
            real, imaginary = rng.normal(0, 0.5**0.5, (2, trials, self.condition.snapshots, width))
            return real + 1j * imaginary

        return circular_normal(len(paths)) @ paths + circular_normal(paths.shape[1])


def _log_det(covariance: Floats) -> float:
    return float(np.linalg.slogdet(covariance)[1])
