"""The record types that the kernels pass around.

Delays are in nanoseconds, which keeps their squares well within the range of float32.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from localizer.maps.heights import NEIGHBOURS

Records = NDArray[Any]
Record = Any  # One element of such an array.


def _record(**fields: str | tuple[str, int]) -> np.dtype:
    return np.dtype(list(fields.items()), align=True)


PATH = _record(  # One path of a map cell.
    delay_ns="f4",  # after the cell's first arrival
    u="f4",
    power="f4",  # scaled so that the cell's clean delay profile peaks at 1
    crowding="f4",  # the power of all the cell's paths at this delay and angle, its own included
    steadiness="f4",  # 1 for a single ray; nearer 0 for merged rays, whose sum fades
    delay_ns_per_m=("f4", 2),
    u_per_m=("f4", 2),
    log_power_per_m=("f4", 2),
)

CELL = _record(  # One map cell.
    xy_m=("f8", 2),
    first_arrival_ns="f8",
    index="i4",  # the cell's number in the radio map
    start="i4",  # its paths are rows `start` up to `stop` of the table of paths
    stop="i4",
    last_ns="f4",  # the delay of its latest path that could make an observation's peak
    first_ns_per_m=("f4", 2),  # the gradient of the first arrival
    mean_ns_per_m=("f4", 2),  # the power-weighted gradient of all its delays
    neighbours=("i4", NEIGHBOURS),  # rows of this table, or -1
)

FRAME = _record(  # One observation, and the delay axis of its matched map.
    snr="f4",  # linear
    snapshots="i4",
    temperature="f4",
    peaks_weight="f4",
    free_fit="f8",  # the score of a model that may put paths anywhere
    aligned="?",
    trigger_ns="f8",  # NaN: unsynchronized
    clock_sigma_ns="f8",
    start_ns="f8",
    step_ns="f8",
    period_ns="f8",  # infinite for a power map
    peak_ns="f8",  # where the matched map is highest; not needed when aligned
    spacing_m="f4",  # of the map
    log_prior_total="f8",  # the log of the prior summed over the scanned cells and clock shifts
)

CANDIDATE = _record(  # A cell at its best clock shift.
    cell="i4",
    points="i4",  # how many points have been drawn around it so far
    first_at_ns="f4",  # where its first arrival falls on the observation's delay axis
    clock_ns="f4",  # the clock bias that this implies
    log_mass="f4",  # the log of its share of the posterior, as last estimated
    log_weight="f4",  # extra weight for the cells and clock shifts that were left out
)

POINT = _record(  # A position near a candidate.
    candidate="i4",
    cell="i4",
    offset_m=("f4", 2),
    first_at_ns="f4",
    held_ns="f4",  # the delay that the offset adds to all paths, taken as clock bias
    log_prior="f4",
    score="f4",  # the log-likelihood ratio against noise alone
    peaks_score="f4",
)

SUMMARY = _record(  # One observation's answer; see `Estimates`.
    xy_m=("f8", 2),
    spread_m="f8",
    cell="i8",
    score="f8",
    misfit="f8",
    log_evidence="f8",  # the log-likelihood ratio of a device on the map against noise alone
)
