"""One method's positions for a set of transmissions, and how accurate they are."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from localizer.arrays import Bools, Floats
from localizer.scenes.fixes import SceneFixes


@dataclass(frozen=True, kw_only=True, eq=False)
class Positions:
    xy_m: Floats  # [row, xy]; NaN where there is no position
    radius_m: Floats  # [row]
    is_flagged: Bools  # [row]: the status is not `ok`

    @classmethod
    def of(cls, fixes: SceneFixes) -> Self:
        is_flagged = np.array([fix.status != "ok" for fix in fixes])
        return cls(xy_m=fixes.xy_m, radius_m=fixes.radius_m, is_flagged=is_flagged)

    def error_m(self, true_xy_m: Floats) -> Floats:
        """[row]. A row without a position has an infinite error."""
        error_m = np.linalg.norm(self.xy_m - true_xy_m, axis=1)
        return np.where(np.isnan(self.xy_m[:, 0]), np.inf, error_m)


@dataclass(frozen=True, kw_only=True)
class SceneResult:
    """A row of the table. Flagged fixes count in every figure."""

    method: str
    fixes: int
    median_m: float
    p90_m: float
    coverage: float
    median_radius_m: float
    flagged: float

    @classmethod
    def of(cls, method: str, answers: Positions, true_xy_m: Floats) -> Self:
        """Score the rows whose true position [row, xy] is not NaN."""
        is_scored = np.isfinite(true_xy_m).all(axis=1)
        error_m, radius_m = answers.error_m(true_xy_m)[is_scored], answers.radius_m[is_scored]
        # Interpolating between two infinite errors would give NaN.
        median_m, p90_m = np.quantile(error_m, [0.5, 0.9], method="higher").tolist()
        return cls(
            method=method,
            fixes=len(error_m),
            median_m=median_m,
            p90_m=p90_m,
            coverage=float(np.mean(np.isfinite(error_m) & (error_m <= radius_m))),
            median_radius_m=float(np.median(np.where(np.isnan(radius_m), np.inf, radius_m))),
            flagged=float(answers.is_flagged[is_scored].mean()),
        )
