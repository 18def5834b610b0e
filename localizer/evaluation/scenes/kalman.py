"""The usual way to track: a constant-velocity Kalman filter on the stations' finished fixes."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.evaluation.scenes.positions import Positions, SceneResult
from localizer.evaluation.scenes.singles import SingleFixes

_PROCESS_NOISES_M2_S3 = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)
_GATES = (9.2, 18.4, math.inf)  # Squared sigmas. The first two pass 99 % and 99.99 %.
_START_SPEEDS_M_S = (2.0, 10.0)  # The standard deviation of a new track's velocity.
_MISSES_TO_RESTART = 3


@dataclass(frozen=True)
class KalmanSettings:
    process_noise_m2_s3: float
    gate: float
    start_speed_m_s: float


class _Track:
    """One device's state. Both axes have the same noise, so they share one covariance."""

    def __init__(self, xy_m: Floats, variance_m2: float, settings: KalmanSettings) -> None:
        self.state = np.array([xy_m, [0, 0]])  # [position or velocity, xy]
        self.covariance = np.diag([variance_m2, settings.start_speed_m_s**2])
        self._settings = settings

    def predict(self, elapsed_s: float) -> None:
        motion = np.array([[1, elapsed_s], [0, 1]])
        noise = np.array([[elapsed_s**3 / 3, elapsed_s**2 / 2], [elapsed_s**2 / 2, elapsed_s]])
        self.state = motion @ self.state
        self.covariance = motion @ self.covariance @ motion.T
        self.covariance += self._settings.process_noise_m2_s3 * noise

    def update(self, xy_m: Floats, variance_m2: float) -> bool:
        """Take in one fix unless it lies outside the gate, and return whether it was taken."""
        surprise_m, total_m2 = xy_m - self.state[0], self.covariance[0, 0] + variance_m2
        if surprise_m @ surprise_m > self._settings.gate * total_m2:
            return False
        gain = self.covariance[:, 0] / total_m2
        self.state += np.outer(gain, surprise_m)
        self.covariance -= np.outer(gain, self.covariance[0])
        return True


def kalman_filtered(
    singles: SingleFixes,
    time_s: Floats,
    devices: Iterable[Ints],
    settings: KalmanSettings,
    alpha: float,
) -> Positions:
    """Filter each device's rows. Every unflagged fix is a measurement, gated on its own.

    A track starts at the average of the fixes, and again after three rows that it took none from.
    """
    squared_radius_per_variance = -2 * math.log(alpha)  # Of a round normal distribution.
    answers, weight = singles.averaged(), singles.weight * squared_radius_per_variance
    for rows in devices:
        track, misses = None, 0
        for row, elapsed_s in zip(rows, np.diff(time_s[rows], prepend=np.nan), strict=True):
            usable = np.flatnonzero(weight[row])
            if track:
                track.predict(elapsed_s)
                surest_first = usable[np.argsort(-weight[row, usable])]
                taken = [
                    track.update(singles.xy_m[row, k], 1 / weight[row, k]) for k in surest_first
                ]
                misses = 0 if any(taken) else misses + 1
            if len(usable) and (not track or misses >= _MISSES_TO_RESTART):
                track, misses = _Track(answers.xy_m[row], 1 / weight[row].sum(), settings), 0
            if track:
                answers.xy_m[row] = track.state[0]
                answers.radius_m[row] = (
                    squared_radius_per_variance * track.covariance[0, 0]
                ) ** 0.5
    return answers


def best_kalman(
    singles: SingleFixes, time_s: Floats, devices: list[Ints], true_xy_m: Floats, alpha: float
) -> Positions:
    """Filter with the settings that give the lowest median × p90 on these very rows.

    No real filter knows the truth, so this favours the Kalman filter.
    """

    def badness(answers: Positions) -> float:
        result = SceneResult.of("", answers, true_xy_m)
        return result.median_m * result.p90_m

    choices = product(_PROCESS_NOISES_M2_S3, _GATES, _START_SPEEDS_M_S)
    return min(
        (kalman_filtered(singles, time_s, devices, KalmanSettings(*one), alpha) for one in choices),
        key=badness,
    )
