"""Noise level, SNR and the presence of a signal, read from a power map alone."""

from functools import cache

import numpy as np
from scipy.special import gammainccinv

from localizer.arrays import Floats
from localizer.compiled import inlined, kernel

FALSE_ALARM = 0.004  # How often noise alone may pass for a signal.
_MAX_PEAK = 1e7  # A noise-free map is treated as if its peak stood 70 dB above noise.


def measure_levels(power: Floats, snapshots: int) -> tuple[Floats, Floats, Floats]:
    """From [observation, beam, delay]: the noise power, the SNR in dB and the peak over noise.

    The noise is NaN for a map with negative or non-finite samples, or with nothing but zeros.
    """
    return _measure(power, snapshots, noise_exceeds(snapshots, 0.5), noise_exceeds(snapshots, 0.01))


@cache
def noise_exceeds(snapshots: int, probability: float) -> float:
    """The level that unit noise, averaged over the snapshots, exceeds with this probability."""
    return float(gammainccinv(snapshots, probability)) / snapshots


@kernel
def _measure(
    power: Floats, snapshots: int, noise_median: float, loud: float
) -> tuple[Floats, Floats, Floats]:
    count = len(power)
    noise, snr_db, peak = np.full(count, np.nan), np.full(count, np.nan), np.full(count, np.nan)
    for row in range(count):
        samples = power[row].ravel()
        total, strongest, negative = 0.0, np.float32(0), False
        for sample in samples:
            total += sample
            strongest = sample if sample > strongest else strongest
            negative |= sample < 0
        if negative or not 0 < total < np.inf:
            continue
        # An odd stride visits every delay; a few hundred samples are enough to start from.
        rough = np.median(samples[:: len(samples) // 256 | 1]) / noise_median
        noise[row] = max(_quiet_mean(power[row], rough, snapshots), strongest / _MAX_PEAK)
        snr_db[row] = 10 * np.log10(max(_peak_excess(power[row], noise[row], loud), 0.1))
        peak[row] = strongest / noise[row]
    return noise, snr_db, peak


@inlined
def _quiet_mean(power: Floats, rough: float, snapshots: int) -> float:
    """The mean over the beams and delays that hold no signal, nor its side lobes."""
    beams, delays = power.shape
    by_delay = np.zeros(delays, np.float32)
    for beam in range(beams):
        for delay in range(delays):
            by_delay[delay] += power[beam, delay]
    limit = rough * beams * (1 + 3 / np.sqrt(beams * snapshots))
    quiet = (by_delay < limit).astype(np.float32)
    quiet_delays = quiet.sum()
    total, used = np.float64(0), np.float64(0)
    for beam in range(beams):
        beam_total = np.float32(0)
        for delay in range(delays):
            beam_total += quiet[delay] * power[beam, delay]
        if beam_total < rough * (quiet_delays + 4 * np.sqrt(quiet_delays / snapshots)):
            total += beam_total
            used += quiet_delays
    return float(total / used) if used > 0.1 * power.size else rough


@inlined
def _peak_excess(power: Floats, noise: float, loud: float) -> float:
    """The peak of the delay profile over noise. Quiet beams would add only noise to it."""
    profile = np.zeros(power.shape[1], np.float32)
    floor, threshold = np.float32(noise), np.float32(noise * loud)
    for beam in range(power.shape[0]):
        for delay in range(power.shape[1]):
            sample = power[beam, delay]
            profile[delay] += sample - floor if sample > threshold else np.float32(0)
    return profile.max() / noise
