"""How a belief changes between captures: the device moves, and its clock drifts or jumps."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from localizer.arrays import Floats
from localizer.scenes.filter.belief import (
    BIAS_NS,
    NEGLIGIBLE,
    STATE,
    VELOCITY_X,
    VELOCITY_Y,
    X_M,
    Y_M,
    Belief,
)

LONGEST_GAP_S = 60.0  # After this long without a capture, a track starts afresh.

_MAX_PREDICTED = 600
# The chance that the device is not where any hypothesis has it. Devices seldom jump, but a map that
# is wrong in the same way for many metres makes the filter too sure of a wrong place.
_LOST_PER_CAPTURE = 0.03
_GAIT_CHANGES_PER_S = 0.05


@dataclass(frozen=True)
class Gait:
    """Along each axis, the velocity is an Ornstein-Uhlenbeck process."""

    share: float  # Of devices, before anything is known.
    speed_sigma_m_s: float
    memory_s: float  # How long a velocity persists.


GAITS = (
    Gait(share=0.25, speed_sigma_m_s=0.1, memory_s=0.5),  # standing
    Gait(share=0.55, speed_sigma_m_s=1.1, memory_s=8.0),  # walking
    Gait(share=0.20, speed_sigma_m_s=10.0, memory_s=20.0),  # driving
)


@dataclass(frozen=True, kw_only=True)
class ClockModel:
    """How a device's clock bias changes. A scene's calibration fits it to real walks."""

    drift_ns_per_root_s: float = 4.0
    jumps_per_s: float = 0.3  # After a jump, the bias is drawn anew.


def predict(belief: Belief, elapsed_s: float, clock: ClockModel, clock_sigma_ns: float) -> Belief:
    """The belief this much later. Hypotheses split by gait, and by whether the clock jumps."""
    if elapsed_s > LONGEST_GAP_S or not len(belief):
        return Belief.unknown(belief.time_s + elapsed_s)
    shares = np.array([gait.share for gait in GAITS])
    keeps_gait = math.exp(-_GAIT_CHANGES_PER_S * elapsed_s)
    keeps_clock = math.exp(-clock.jumps_per_s * elapsed_s)
    by_gait = (keeps_gait * np.eye(len(GAITS)) + (1 - keeps_gait) * shares)[belief.gait]
    # [hypothesis, new gait, whether the clock jumps]
    weight = (belief.weight[:, None] * by_gait)[..., None] * [keeps_clock, 1 - keeps_clock]
    kept = np.argsort(-weight, axis=None, kind="stable")[:_MAX_PREDICTED]
    kept = kept[weight.flat[kept] > NEGLIGIBLE * weight.max()]
    parent, gait, jumps = np.unravel_index(kept, weight.shape)
    transition, noise = (one[gait] for one in _dynamics(elapsed_s, clock.drift_ns_per_root_s))
    transition[jumps == 1, BIAS_NS, BIAS_NS] = 0
    noise[jumps == 1, BIAS_NS, BIAS_NS] = clock_sigma_ns**2
    anywhere = belief.anywhere + (1 - belief.anywhere) * _LOST_PER_CAPTURE
    return replace(
        belief,
        weight=weight.flat[kept] * ((1 - anywhere) / weight.flat[kept].sum()),
        mean=(transition @ belief.mean[parent, :, None])[..., 0],
        covariance=transition @ belief.covariance[parent] @ transition.swapaxes(1, 2) + noise,
        gait=gait,
        anywhere=anywhere,
        time_s=belief.time_s + elapsed_s,
    )


@lru_cache(maxsize=64)
def _dynamics(elapsed_s: float, drift_ns_per_root_s: float) -> tuple[Floats, Floats]:
    """[gait, state, state] twice: the exact transition over this time, and the noise it adds."""
    transition = np.tile(np.eye(STATE), (len(GAITS), 1, 1))
    noise = np.zeros_like(transition)
    noise[:, BIAS_NS, BIAS_NS] = drift_ns_per_root_s**2 * elapsed_s
    for index, gait in enumerate(GAITS):
        memory_s, variance = gait.memory_s, gait.speed_sigma_m_s**2
        lost = -math.expm1(-elapsed_s / memory_s)  # The share of the velocity that is forgotten.
        wander = max(2 * elapsed_s / memory_s - 2 * lost - lost**2, 0.0)
        for place, speed in ((X_M, VELOCITY_X), (Y_M, VELOCITY_Y)):
            transition[index, place, speed], transition[index, speed, speed] = (
                memory_s * lost,
                1 - lost,
            )
            noise[index, place, place] = variance * memory_s**2 * wander
            noise[index, place, speed] = noise[index, speed, place] = variance * memory_s * lost**2
            noise[index, speed, speed] = variance * lost * (2 - lost)
    return transition, noise
