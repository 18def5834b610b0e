"""What is believed about a device: a weighted sum of Gaussian hypotheses about its state."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from localizer.arrays import Floats, Ints
from localizer.methods.evidence import Hypotheses
from localizer.methods.posterior import centre_and_spread

# The state. Evidence sees its first three entries.
X_M, Y_M, BIAS_NS, VELOCITY_X, VELOCITY_Y = range(5)
STATE = 5

NEGLIGIBLE = 1e-5  # Of the likeliest hypothesis.
_SPREAD_FLOOR_M = 0.04
_CIRCLE = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]) * (np.pi / 2) ** 0.5  # At the mean distance.


@dataclass(frozen=True, kw_only=True, eq=False)
class Belief:
    """It is in the scene's frame and names no cell, so it outlives a change of any map.

    The weights and `anywhere` sum to 1. A belief is never changed: the filter returns new ones.
    """

    weight: Floats  # [hypothesis]
    mean: Floats  # [hypothesis, state]
    covariance: Floats  # [hypothesis, state, state]
    gait: Ints  # [hypothesis]: an index into `motion.GAITS`
    anywhere: float  # The chance that none of them holds, and the device may be at any place.
    time_s: float  # Of the last capture.
    captures: int  # Since the track started.

    @classmethod
    def unknown(cls, time_s: float = math.nan) -> Self:
        return cls(
            weight=np.empty(0),
            mean=np.empty((0, STATE)),
            covariance=np.empty((0, STATE, STATE)),
            gait=np.empty(0, np.int64),
            anywhere=1.0,
            time_s=time_s,
            captures=0,
        )

    def __len__(self) -> int:
        return len(self.weight)

    def likeliest(self, most: int) -> Ints:
        """The hypotheses worth keeping, likeliest first."""
        order = np.argsort(-self.weight, kind="stable")[:most]
        return order[self.weight[order] > NEGLIGIBLE * self.weight.max(initial=0)]

    def take(self, kept: Ints) -> Self:
        """Only these hypotheses, with the weights scaled to sum to 1 again."""
        total = self.weight[kept].sum() + self.anywhere
        return replace(
            self,
            weight=self.weight[kept] / total,
            mean=self.mean[kept],
            covariance=self.covariance[kept],
            gait=self.gait[kept],
            anywhere=float(self.anywhere / total),
        )

    def as_hypotheses(self) -> Hypotheses:
        """The density of position and bias."""
        return Hypotheses(
            mean=np.ascontiguousarray(self.mean[:, :3]),
            covariance=np.ascontiguousarray(self.covariance[:, :3, :3]),
            log_mass=np.log(self.weight),
        )

    def centre(self) -> tuple[Floats, float]:
        """The state, with the geometric median as its position, and that position's spread."""
        weight = self.weight / self.weight.sum()
        factor = np.linalg.cholesky(self.covariance[:, :2, :2])
        xy_m = (self.mean[:, None, :2] + _CIRCLE @ factor.swapaxes(1, 2)).reshape(-1, 2)
        x_m, y_m, mean_distance_m = centre_and_spread(xy_m, np.repeat(weight / 4, 4))
        # Velocity and bias are those of the hypotheses near the median, not a blend of all.
        away_m2 = ((self.mean[:, :2] - (x_m, y_m)) ** 2).sum(axis=1)
        near = weight / (1 + away_m2 / (mean_distance_m + _SPREAD_FLOOR_M) ** 2) ** 2
        state = near @ self.mean / near.sum()
        state[:2] = x_m, y_m
        return state, mean_distance_m + _SPREAD_FLOOR_M

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Plain numeric arrays, from which `from_arrays` makes exactly this belief again."""
        return {name: np.array(value, order="C", ndmin=1) for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        values: dict[str, Any] = {name: np.array(array) for name, array in arrays.items()}
        scalars = {name: values[name].item() for name in ("anywhere", "time_s", "captures")}
        return cls(**values | scalars)
