"""Sums a window into its two marginals: the delay profile and the angular spectrum.

A plain sum over the beams has M times the noise of one sample, and a plain sum over the delays far
more. Both sums here weigh each sample by how clearly its surroundings stand above the noise.
"""

import math
from typing import NamedTuple

import numpy as np

from localizer.arrays import Floats
from localizer.compiled import kernel
from localizer.methods.palm.settings import FrontEndSettings
from localizer.methods.palm.window import Window

_RAMP_Z = 0.8  # A weight rises from 0 to 1 between this far below and above its threshold.
# The profile's threshold is this much lower. It has far fewer samples than the map, so noise makes
# fewer false peaks in it.
_PROFILE_RELIEF_Z = 0.8
_LEAST_WEIGHT = 0.03  # Keeps a marginal defined when nothing stands out.


class Marginal(NamedTuple):
    """A delay profile or an angular spectrum. The arrays are [sample]."""

    power: Floats  # A path of unit power adds its squared kernel.
    noise: Floats  # n₀: the standard deviation where there is no signal.
    peak_z: Floats  # How far the joint map's best sample on this line stands above the noise.
    floor: float  # The mean where there is no signal.


def marginals_of(window: Window, settings: FrontEndSettings) -> tuple[Marginal, Marginal]:
    """Return the delay profile and the angular spectrum."""
    side = math.sin(math.pi * window.pulse_step) ** 2 / (math.pi * window.pulse_step) ** 2
    # The noise of CSI is band-limited, so neighbouring samples are correlated.
    correlation = side if window.period else 0.0
    looks = window.snapshots * (1 + 2 * side) ** 2 / (1 + 2 * side**2 + 4 * side * correlation)
    z, delay_z, beam_z = _standardize(window.power, side, looks)
    reach = max(1, round(1 / window.pulse_step))
    power, variance, weight = _sum_beams(window.power, z, settings.mask_z, reach)
    if window.profile is not None:
        # Where the map shows a path, its sum is a second measurement of the profile, and averaging
        # the two reduces fading.
        share = weight / 2
        power = share * power + (1 - share) * window.profile
        variance = share**2 * variance + (1 - share) ** 2
        profile_z = _standardize(window.profile[None], side, looks)[0][0]
        threshold_z = settings.mask_z - _PROFILE_RELIEF_Z
        weight = np.maximum(weight, _weights(profile_z, threshold_z, 0))
    profile = Marginal(power, np.sqrt(variance / window.snapshots), delay_z, 1.0)

    weight = np.maximum(weight, _LEAST_WEIGHT) * min(window.pulse_step, 1.0)
    noise = math.sqrt(weight @ weight * (1 + 2 * correlation) / window.snapshots)
    spectrum = Marginal(window.power @ weight, np.full(len(z), noise), beam_z, float(weight.sum()))
    return profile, spectrum


@kernel
def _standardize(power: Floats, side: float, looks: float) -> tuple[Floats, Floats, Floats]:
    """Return how far the pulse-filtered power is above the noise, in standard deviations.

    The results are [beam, delay], and its maxima [delay] and [beam]. `looks` is the effective
    number of independent samples in a filtered value.

    The square root of a Gamma variable is close to normal, with a deviation of 1 / (2√looks).
    """
    beams, count = power.shape
    z = np.empty((beams, count))
    delay_z, beam_z = np.zeros(count), np.zeros(beams)
    for beam in range(beams):
        for delay in range(count):
            sides = power[beam, max(delay - 1, 0)] + power[beam, min(delay + 1, count - 1)]
            matched = max((power[beam, delay] + side * sides) / (1 + 2 * side), 0.0)
            z[beam, delay] = 2 * math.sqrt(looks) * (math.sqrt(matched) - 1)
            delay_z[delay] = max(delay_z[delay], z[beam, delay])
            beam_z[beam] = max(beam_z[beam], z[beam, delay])
    return z, delay_z, beam_z


@kernel
def _weights(z: Floats, threshold_z: float, reach: int) -> Floats:
    """Return [delay]: weights from 0 to 1 that rise as z passes the threshold.

    The samples within `reach` of a peak get its weight too, so that the pulse keeps its shape.
    """
    weight = np.zeros(len(z))
    for delay in range(len(z)):
        own = min(0.5 + (z[delay] - threshold_z) / (2 * _RAMP_Z), 1.0)
        if own > 0:
            for near in range(max(delay - reach, 0), min(delay + reach + 1, len(z))):
                weight[near] = max(weight[near], own)
    return weight


@kernel
def _sum_beams(
    power: Floats, z: Floats, threshold_z: float, reach: int
) -> tuple[Floats, Floats, Floats]:
    """Sum the beams with weights.

    Returns, each [delay]: the sum with a noise floor of 1, its noise variance in units of one
    sample's, and the largest weight.
    """
    beams, count = power.shape
    total, variance, largest = np.ones(count), np.zeros(count), np.zeros(count)
    for beam in range(beams):
        weight = _weights(z[beam], threshold_z, reach)
        for delay in range(count):
            share = max(weight[delay], _LEAST_WEIGHT)
            total[delay] += share * (power[beam, delay] - 1)
            variance[delay] += share**2
            largest[delay] = max(largest[delay], weight[delay])
    for delay in range(count):
        variance[delay] = max(variance[delay], 1.0)  # Never claim less noise than one sample has.
    return total, variance, largest
