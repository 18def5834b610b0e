"""Whether one set of errors is larger than another on the same captures, beyond chance."""

import math
from collections.abc import Sequence

import numpy as np

from localizer.arrays import Floats

_SURE_SIGMAS = 1.645  # For 95 % confidence, on one side.


def error_ratio_bounds(parts_m: Sequence[Floats], floor_m: float) -> tuple[float, float]:
    """A lower and an upper bound on the geometric mean of the new errors over the old ones.

    Each part is [old | new, capture], and every part weighs the same. Unlike a median, this mean
    notices when a minority of the fixes becomes much worse. `floor_m` is added to every error, so
    that centimetres do not count as large ratios.
    """
    log_ratios = [np.diff(np.log(part + floor_m), axis=0) for part in parts_m]
    mean = sum(one.mean() for one in log_ratios) / len(log_ratios)
    sigma = math.sqrt(sum(one.var() / one.size for one in log_ratios)) / len(log_ratios)
    return math.exp(mean - _SURE_SIGMAS * sigma), math.exp(mean + _SURE_SIGMAS * sigma)
