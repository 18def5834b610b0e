"""Bayes' rule: a belief times one station's likelihood, both as sums of Gaussians.

Every pair of a hypothesis and a likelihood component gives a Kalman update. A component covers
about one map cell, so the updates that share a component and a gait are merged into one Gaussian.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import kernel, uncounted
from localizer.methods.evidence import Hypotheses
from localizer.scenes.filter.belief import BIAS_NS, STATE, VELOCITY_X, VELOCITY_Y, Belief
from localizer.scenes.filter.motion import GAITS

_MAX_HYPOTHESES = 200
_GATE = 36.0  # Squared standard deviations, beyond which a pair has no weight.


@dataclass(frozen=True, kw_only=True, eq=False)
class Likelihood:
    """One station's likelihood over position and the device's bias: `components`, plus `floor`.

    It is scaled so that the components average to about 1 over the prior of a new device.
    """

    components: Hypotheses
    floor: float  # The same everywhere: the station may be wrong, so it can veto no place.
    period_ns: float  # Of the bias.
    is_synchronized: bool  # Otherwise it says nothing about the bias.


@dataclass(frozen=True, kw_only=True)
class Prior:
    """Of a device that may be anywhere."""

    area_m2: float
    clock_sigma_ns: float


def update(
    belief: Belief, trust: Floats, likelihood: Likelihood, prior: Prior
) -> tuple[Belief, Floats]:
    """The posterior, and `trust` with one more column, for this likelihood.

    `trust` [hypothesis, earlier likelihood] is the probability that each earlier likelihood's
    components shaped the hypothesis, as opposed to its floor.
    """
    components = likelihood.components
    covariance, mass = components.covariance, np.exp(components.log_mass)
    weight, mean, spread, gait, merged_trust = _products(
        belief.weight, belief.mean, belief.covariance, belief.gait, trust,
        mass, components.mean, covariance, likelihood.period_ns, likelihood.is_synchronized,
        belief.anywhere / prior.area_m2, prior.clock_sigma_ns**2, _GAIT_SHARES, _SPEED_VARIANCES,
    )  # fmt: skip
    posterior = replace(
        belief,
        weight=np.concatenate([weight, belief.weight * likelihood.floor]),
        mean=np.concatenate([mean, belief.mean]),
        covariance=np.concatenate([spread, belief.covariance]),
        gait=np.concatenate([gait, belief.gait]),
        anywhere=belief.anywhere * likelihood.floor,
    )
    is_shaped = np.arange(len(posterior)) < len(weight)
    trust = np.column_stack([np.concatenate([merged_trust, trust]), is_shaped])
    kept = posterior.likeliest(_MAX_HYPOTHESES)
    return posterior.take(kept), trust[kept]


_GAIT_SHARES = np.array([gait.share for gait in GAITS])
_SPEED_VARIANCES = np.array([gait.speed_sigma_m_s**2 for gait in GAITS])


@kernel
def _products(
    weight: Floats,
    mean: Floats,
    covariance: Floats,
    gait: Ints,
    trust: Floats,
    mass: Floats,
    seen: Floats,
    seen_covariance: Floats,
    period_ns: float,
    is_synchronized: bool,
    anywhere_per_m2: float,
    clock_variance: float,
    gait_shares: Floats,
    speed_variances: Floats,
) -> tuple[Floats, Floats, Floats, Ints, Floats]:
    """The weight, mean, covariance, gait and trust for each component and gait."""
    gaits = len(gait_shares)
    slots = len(mass) * gaits
    # Moments are taken about the component's position, so that large coordinates lose no digits.
    total, first, second = (
        np.zeros(slots),
        np.zeros((slots, STATE)),
        np.zeros((slots, STATE, STATE)),
    )
    trusted = np.zeros((slots, trust.shape[1]))
    state, spread, work = np.empty(STATE), np.empty((STATE, STATE)), np.empty((STATE + 4, 3))
    noise, off = np.empty((3, 3)), np.empty(3)
    for j in range(len(mass)):
        noise[:] = seen_covariance[j]
        if not is_synchronized:  # A Gaussian as high as the flat density over one period.
            noise[BIAS_NS], noise[:, BIAS_NS] = 0, 0
            noise[BIAS_NS, BIAS_NS] = period_ns**2 / (2 * np.pi) + 1e4 * clock_variance
        rescale = (
            1.0 if is_synchronized else (2 * np.pi * noise[BIAS_NS, BIAS_NS]) ** 0.5 / period_ns
        )
        for i in range(len(weight) + gaits):
            if i < len(weight):
                off[0], off[1] = seen[j, 0] - mean[i, 0], seen[j, 1] - mean[i, 1]
                reach = covariance[i, 0, 0] + covariance[i, 1, 1] + noise[0, 0] + noise[1, 1]
                if off[0] ** 2 + off[1] ** 2 > _GATE * reach:
                    continue
                slot, share = j * gaits + gait[i], weight[i]
                _copy(mean[i], covariance[i], state, spread)
                state[0], state[1] = -off[0], -off[1]
            else:  # A device that may be anywhere: a wide Gaussian as high as the uniform density.
                slot, wide_m2 = j * gaits + i - len(weight), 1e3 * (noise[0, 0] + noise[1, 1])
                share = anywhere_per_m2 * gait_shares[slot % gaits] * 2 * np.pi * wide_m2
                state[:], spread[:], off[:] = 0, 0, 0
                spread[0, 0], spread[1, 1], spread[BIAS_NS, BIAS_NS] = (
                    wide_m2,
                    wide_m2,
                    clock_variance,
                )
                spread[VELOCITY_X, VELOCITY_X] = speed_variances[slot % gaits]
                spread[VELOCITY_Y, VELOCITY_Y] = speed_variances[slot % gaits]
            late_ns = seen[j, BIAS_NS] - state[BIAS_NS]
            off[BIAS_NS] = (late_ns - period_ns * np.rint(late_ns / period_ns)) * is_synchronized
            share *= mass[j] * rescale * _kalman(state, spread, noise, off, work)
            if share > 0:
                total[slot] += share
                _add_moments(share, state, spread, first[slot], second[slot])
                for earlier in range(trust.shape[1] if i < len(weight) else 0):
                    trusted[slot, earlier] += share * trust[i, earlier]
    used = np.flatnonzero(total > 1e-300)
    for slot in used:
        first[slot] /= total[slot]
        trusted[slot] /= total[slot]
        for row in range(STATE):
            for column in range(STATE):
                second[slot, row, column] = (
                    second[slot, row, column] / total[slot] - first[slot, row] * first[slot, column]
                )
        first[slot, :2] += seen[slot // gaits, :2]
    return total[used], first[used], second[used], used % gaits, trusted[used]


@uncounted
def _kalman(state: Floats, spread: Floats, noise: Floats, off: Floats, work: Floats) -> float:
    """Update in place for a measurement of the first three entries. Returns its density, or 0."""
    factor, white, gain = work[:3], work[3], work[4:]
    for row in range(3):  # Cholesky's factor of the innovation's covariance, and its whitening.
        for column in range(row + 1):
            rest = spread[row, column] + noise[row, column]
            for k in range(column):
                rest -= factor[row, k] * factor[column, k]
            factor[row, column] = (
                math.sqrt(max(rest, 1e-12)) if row == column else rest / factor[column, column]
            )
        rest = off[row]
        for k in range(row):
            rest -= factor[row, k] * white[k]
        white[row] = rest / factor[row, row]
    sigmas2 = white[0] ** 2 + white[1] ** 2 + white[2] ** 2
    if sigmas2 > _GATE:
        return 0.0
    for row in range(STATE):
        for column in range(3):
            rest = spread[row, column]
            for k in range(column):
                rest -= factor[column, k] * gain[row, k]
            gain[row, column] = rest / factor[column, column]
    for row in range(STATE):
        for k in range(3):
            state[row] += gain[row, k] * white[k]
            for column in range(STATE):
                spread[row, column] -= gain[row, k] * gain[column, k]
    return math.exp(-0.5 * sigmas2) / (
        (2 * np.pi) ** 1.5 * factor[0, 0] * factor[1, 1] * factor[2, 2]
    )


@uncounted
def _add_moments(
    share: float, state: Floats, spread: Floats, first: Floats, second: Floats
) -> None:
    for row in range(STATE):
        first[row] += share * state[row]
        for column in range(STATE):
            second[row, column] += share * (spread[row, column] + state[row] * state[column])


@uncounted
def _copy(mean: Floats, covariance: Floats, state: Floats, spread: Floats) -> None:
    for row in range(STATE):
        state[row] = mean[row]
        for column in range(STATE):
            spread[row, column] = covariance[row, column]
