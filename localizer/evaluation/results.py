"""The records that an evaluation returns: each query's outcome, and the summary table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from localizer.arrays import Bools, Floats, Ints
from localizer.evaluation.cramer_rao import PositionBound
from localizer.evaluation.statistics import hit_rate, paired_gain
from localizer.radio.sounder import Condition, Sounder

ASKED_COVERAGES = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98)


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """One method's answers to the queries of one condition."""

    method: str
    condition: Condition
    true_xy_m: Floats  # [query, xy]
    cell: Ints  # [query]: the best map cell
    error_m: Floats  # [query]
    radius_m: Floats  # [query], at the evaluation's alpha
    flagged: Bools  # [query]: the status is not `ok`
    achieved_coverage: Floats  # For each of `ASKED_COVERAGES`
    calibration_fixes: int  # The size of the smallest calibration set behind the radii
    time_per_fix_s: float
    bound_m: Floats | None = None  # [query]: the Cramér-Rao bound on RMS error; may be infinite

    def coverage_error(self, asked: Floats | float) -> Floats:
        """Return the standard error of the coverage that a correct radius would show.

        Both the queries and the calibration fixes are finite samples, so both add to it.
        """
        scarcity = 1 / len(self.error_m) + 1 / max(self.calibration_fixes, 1)
        return np.sqrt(np.multiply(asked, 1 - asked) * scarcity)


@dataclass(frozen=True, kw_only=True)
class Result:
    """One row of the table. A gain is the baseline's error minus this method's."""

    method: str
    snr_db: float
    snapshots: int
    synchronized: bool
    queries: int
    median_m: float
    p90_m: float
    hit_rate: float  # The share within 1.5 m
    coverage: float  # The share within their radius
    radius_m: float  # The median
    flagged: float  # The share whose status is not `ok`
    time_per_fix_s: float  # CPU time of one thread, in a batch
    median_gain_m: float
    median_gain_low_m: float  # Low and high bound the 95 % paired-bootstrap interval.
    median_gain_high_m: float
    p90_gain_m: float
    p90_gain_low_m: float
    p90_gain_high_m: float
    clock_sigma_s: float = 0.0  # Of the condition. 0: the sounder's own.
    bound_m: float = math.nan  # The median over the queries of the Cramér-Rao bound
    bound_p90_m: float = math.nan

    @classmethod
    def of(cls, outcome: Outcome, baseline: Outcome, seed: int) -> Self:
        rng = np.random.default_rng(seed)
        median = paired_gain(baseline.error_m, outcome.error_m, 0.5, rng)
        p90 = paired_gain(baseline.error_m, outcome.error_m, 0.9, rng)
        # Interpolating between two bounds would fail if one of them is infinite.
        bounds_m = [math.nan] if outcome.bound_m is None else outcome.bound_m
        bound_m, bound_p90_m = np.quantile(bounds_m, [0.5, 0.9], method="inverted_cdf").tolist()
        return cls(
            method=outcome.method,
            snr_db=float(outcome.condition.snr_db),
            snapshots=outcome.condition.snapshots,
            synchronized=outcome.condition.synchronized,
            queries=len(outcome.error_m),
            median_m=float(np.median(outcome.error_m)),
            p90_m=float(np.quantile(outcome.error_m, 0.9)),
            hit_rate=hit_rate(outcome.error_m),
            coverage=float(np.mean(outcome.error_m <= outcome.radius_m)),
            radius_m=float(np.median(outcome.radius_m)),
            flagged=float(np.mean(outcome.flagged)),
            time_per_fix_s=outcome.time_per_fix_s,
            median_gain_m=median.gain_m,
            median_gain_low_m=median.low_m,
            median_gain_high_m=median.high_m,
            p90_gain_m=p90.gain_m,
            p90_gain_low_m=p90.low_m,
            p90_gain_high_m=p90.high_m,
            clock_sigma_s=float(outcome.condition.clock_sigma_s),
            bound_m=bound_m,
            bound_p90_m=bound_p90_m,
        )

    @property
    def condition(self) -> Condition:
        return Condition(
            snr_db=self.snr_db,
            snapshots=self.snapshots,
            synchronized=self.synchronized,
            clock_sigma_s=self.clock_sigma_s,
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Evaluation:
    """`results[i]` sums up `outcomes[i]`. Both go by condition, then by method."""

    source: Literal["survey", "captures"]
    sounder: Sounder
    seed: int
    alpha: float
    baseline: str
    map_xy_m: Floats  # [cell, xy], the cells that the queries were matched against
    results: Sequence[Result]
    outcomes: Sequence[Outcome]
    caveats: Sequence[str] = ()  # Why the figures may be too good; each was also a warning.
    bound: PositionBound | None = None  # Over the whole map, or a sample of a large one.

    @property
    def conditions(self) -> list[Condition]:
        return list(dict.fromkeys(outcome.condition for outcome in self.outcomes))

    @property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(outcome.method for outcome in self.outcomes))
