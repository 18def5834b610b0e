"""The record arrays that hold a map's paths. Delays are in nanoseconds, for float32's sake.

A *place* has four axes: the delay, and the three direction coordinates of `aperture`, in bins.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Records = NDArray[Any]
Record = Any  # One element of such an array.

PLACE_AXES = 4


def record(**fields: str | tuple[str, int]) -> np.dtype:
    return np.dtype(list(fields.items()), align=True)


PATH = record(
    place=("f4", PLACE_AXES),  # The delay counts from the cell's first arrival.
    per_x_m=("f4", PLACE_AXES),  # How the place changes as the device moves.
    per_y_m=("f4", PLACE_AXES),
    spread=("f4", PLACE_AXES),  # The variance of the rays that merge into this path's peak.
    log_power="f4",  # The squares of a cell's powers sum to 1.
    log_power_per_m=("f4", 2),
    own_fading="f4",  # The relative variance of its power in one snapshot; 0 for a lone ray.
    fading="f4",  # The same for its peak, which also holds some of the paths near it.
    pull=("f4", PLACE_AXES),  # How far those paths pull its peak aside.
    resolved="f4",  # The chance that it makes a peak of its own, beside the paths near it.
    is_direct="f4",  # 1 for the line of sight, which no displaced wall can move; else 0.
    ray="i4",  # Its strongest ray, counted among its cell's rays. The next two are that ray's.
    trust="f4",  # See `Learned`. Both are 0 on a map as it was traced.
    missing="f4",
)
