"""Comparisons of methods that answered the same queries."""

from dataclasses import dataclass

import numpy as np

from localizer.arrays import Floats

HIT_RADIUS_M = 1.5
CONFIDENCE = 0.95
_RESAMPLES = 2000
_CHUNK_DRAWS = 1 << 21


@dataclass(frozen=True, kw_only=True)
class Gain:
    """How much lower a method's error is than the baseline's, with a 95 % interval."""

    gain_m: float
    low_m: float
    high_m: float


def paired_gain(
    baseline_error_m: Floats, error_m: Floats, quantile: float, rng: np.random.Generator
) -> Gain:
    """Return the gain in one quantile of the errors [query], with a percentile-bootstrap interval.

    Each resample takes the same queries from both methods, so that a query's difficulty cancels
    out.
    """

    def gain_m(queries: np.ndarray) -> Floats:
        before_m = np.quantile(baseline_error_m[queries], quantile, axis=-1)
        return before_m - np.quantile(error_m[queries], quantile, axis=-1)

    count = len(error_m)
    step = int(np.clip(_CHUNK_DRAWS // count, 1, _RESAMPLES))
    resampled_m = [
        gain_m(rng.integers(count, size=(step, count))) for _ in range(0, _RESAMPLES, step)
    ]
    tail = (1 - CONFIDENCE) / 2
    low_m, high_m = np.quantile(np.concatenate(resampled_m), [tail, 1 - tail])
    return Gain(gain_m=float(gain_m(np.arange(count))), low_m=float(low_m), high_m=float(high_m))


def hit_rate(error_m: Floats) -> float:
    return float(np.mean(error_m <= HIT_RADIUS_M))
