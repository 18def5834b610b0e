"""The peaks that no mapped path made, as a density over place and level.

Clutter has four sources: noise, paths that the map lacks, the diffuse tail of each stronger peak,
and what is left on the flanks of a stronger peak after it was subtracted. The last three are
placed relative to the capture's own peaks, so the density is the same at every position.
"""

import math

import numpy as np

from localizer.arrays import Floats
from localizer.compiled import inlined, kernel
from localizer.methods.likelihood.fastmath import f32, fast_exp, fast_log
from localizer.methods.likelihood.panel.capture.pursuit import LOBE_CURVATURE
from localizer.methods.likelihood.panel.paths.records import Record

Bins = tuple[float, float, float]  # One value for each axis of the aperture.

FLICKER_FREEDOM = 12.0  # How sure the expected flicker is, in degrees of freedom.

_RAYLEIGH_VARIANCE = 1 - np.pi / 4  # Of an amplitude whose mean square is 1.
_UNMAPPED_DELAY_NS = 200.0  # The mean distance of an unmapped path from the strongest peak.
_DROP_SIGMA = 1.2  # Nepers: how much the level of a tail or flank peak varies.
_FLANK_SIGMA_BINS = 1.0
_LEAST_TAIL_VARIANCE = 0.05  # In bins². Weak peaks on a strong one's tail are placed no better.


@kernel
def weigh_peaks(frame: Record, settings: Record) -> float:
    """Fill in each peak's rarity and variance. Returns the log-likelihood of all being clutter."""
    log_likelihood = -_expected_clutter(frame, settings)
    frame.variance[:], frame.log_rarity[:] = 1, -100
    frame.threshold_amplitude, _ = compressed(np.sqrt(frame.threshold), settings.compression)
    frame.log_norm = _log_student_norm(settings.place_freedom, frame.dimensions)
    frame.log_norm += _log_student_norm(settings.amplitude_freedom, 1)
    for peak in range(frame.count):
        density, disturbance = _unmapped_density(frame, settings, peak), 1.0
        for stronger in range(peak):
            tail, flank, nearness = _beside(frame, settings, stronger, peak)
            drop = frame.level[stronger] - frame.level[peak]
            density += settings.diffuse_peaks * tail * _normal(drop - settings.diffuse_drop)
            density += settings.flank_peaks * flank * _normal(drop - settings.flank_drop)
            disturbance += settings.interference * nearness * np.exp(frame.level[stronger])
        # The Cramér-Rao bound for a lone path of unknown gain, with the disturbance as more noise.
        power = np.exp(frame.level[peak])
        bound = 1 / (2 * LOBE_CURVATURE * frame.streams * power)
        frame.variance[peak] = min(settings.noise_weight * bound * disturbance, 0.25)
        # Noise flickers as Rayleigh's law says. Other clutter may do that too, or be steady.
        fading = _flicker_density(frame, peak, _RAYLEIGH_VARIANCE * power / frame.slants)
        steady = _flicker_density(frame, peak, (0.5 + 0.003 * power) / frame.slants)
        density = frame.noise_density[peak] * fading + density * (fading + steady) / 2
        # So far the density is per neper. The paths' density is per unit of compressed amplitude.
        frame.amplitude[peak], slope = compressed(np.sqrt(power), settings.compression)
        frame.log_rarity[peak] = -np.log(2 * density / (np.sqrt(power) * slope) + 1e-300)
        log_likelihood += np.log(density + 1e-300)
    return log_likelihood


def clutter_density(frame: Record, settings: Record) -> Floats:
    """[peak]: the density of clutter at each peak, per bin and neper, whatever its flicker."""
    frame = np.array(frame)[()]
    frame["flicker_freedom"] = 0
    weigh_peaks(frame, settings)
    amplitude = np.exp(0.5 * frame["level"][: frame["count"]].astype(float))
    per_neper = 0.5 * amplitude / np.hypot(1, settings["compression"] * amplitude)
    return np.exp(-frame["log_rarity"][: frame["count"]].astype(float)) * per_neper


@inlined
def compressed(amplitude: float, compression: float) -> tuple[float, float]:
    """asinh(compression × amplitude) / compression, and its slope.

    Noise adds to an amplitude, and the map's errors multiply it. This scale is linear for faint
    peaks and logarithmic for loud ones, so both kinds of error are symmetric on it.
    """
    scaled = compression * amplitude
    root = np.sqrt(f32(1) + scaled * scaled)
    return fast_log(scaled + root) / compression, f32(1) / root


@inlined
def _log_student_norm(freedom: float, dimensions: float) -> float:
    ratio = math.lgamma((freedom + dimensions) / 2) - math.lgamma(freedom / 2)
    return ratio - dimensions / 2 * np.log(np.pi * freedom)


@inlined
def _flicker_density(frame: Record, peak: int, expected: float) -> float:
    """Of the peak's sample variance over the snapshots, but for a factor that all causes share.

    This is the F distribution: a chi-squared law whose scale is itself a little uncertain.
    """
    freedom = np.float64(frame.flicker_freedom)
    surprise = 1 + freedom * frame.flicker[peak] / (FLICKER_FREEDOM * expected)
    return expected ** (-freedom / 2) * surprise ** (-(FLICKER_FREEDOM + freedom) / 2)


@inlined
def wrapped(value: float, period: float) -> float:
    return value - period * np.rint(value / period)


@inlined
def to_nearest_lobe(apart: Bins, period: Bins, stagger: float) -> Bins:
    """`Aperture.to_nearest_lobe` for one pair of directions, inside a kernel."""
    periods = np.rint(apart[0] / period[0])
    return (
        apart[0] - periods * period[0],
        wrapped(apart[1] - periods * stagger, period[1]),
        wrapped(apart[2], period[2]),
    )


@inlined
def directions_apart(frame: Record, peak: int, at_0: float, at_1: float, at_2: float) -> Bins:
    """From these direction coordinates to the nearest grating lobe of a peak, along each axis."""
    apart = (
        frame.direction_0[peak] - at_0,
        frame.direction_1[peak] - at_1,
        frame.direction_2[peak] - at_2,
    )
    return to_nearest_lobe(
        apart, (frame.period[1], frame.period[2], frame.period[3]), frame.stagger
    )


@inlined
def _unmapped_density(frame: Record, settings: Record, peak: int) -> float:
    scale = min(_UNMAPPED_DELAY_NS * frame.bins_per_ns, frame.period[0] / 4)
    apart = abs(wrapped(frame.delay[peak] - frame.delay[0], frame.period[0]))
    by_delay = 0.95 * fast_exp(f32(-apart / scale)) / (2 * scale) + 0.05 / frame.period[0]
    by_level = fast_exp(settings.unmapped_growth * (frame.level[0] - frame.level[peak]))
    return settings.unmapped * by_level * by_delay / frame.direction_volume


@inlined
def _beside(
    frame: Record, settings: Record, stronger: int, peak: int
) -> tuple[float, float, float]:
    """The densities of the stronger peak's tail and flank at the peak, and their nearness."""
    later = wrapped(frame.delay[peak] - frame.delay[stronger], frame.period[0])
    decay = settings.diffuse_delay_ns * frame.bins_per_ns
    nearness = fast_exp(f32(-later / decay if later > 0 else -(later**2)))
    tail = nearness / (decay + 0.5 * np.pi**0.5)
    exponent = -0.5 * (later / _FLANK_SIGMA_BINS) ** 2
    flank = fast_exp(f32(exponent)) / (_FLANK_SIGMA_BINS * (2 * np.pi) ** 0.5)
    apart = directions_apart(
        frame,
        peak,
        frame.direction_0[stronger],
        frame.direction_1[stronger],
        frame.direction_2[stronger],
    )
    for axis in range(3):
        if frame.is_used[axis + 1]:
            uniform = 1 / min(frame.period[axis + 1], 2 * frame.width_wavelengths[axis + 1])
            sigma = settings.diffuse_direction_sigma * frame.width_wavelengths[axis + 1]
            variance = sigma**2 + _LEAST_TAIL_VARIANCE
            falloff = fast_exp(f32(-0.5 * apart[axis] ** 2 / variance))
            tail *= _on_short_axis(falloff, variance, uniform)
            nearness *= 0.1 + 0.9 * falloff
            falloff = fast_exp(f32(-0.5 * (apart[axis] / _FLANK_SIGMA_BINS) ** 2))
            flank *= _on_short_axis(falloff, _FLANK_SIGMA_BINS**2, uniform)
    return tail, flank, nearness


@inlined
def _on_short_axis(falloff: float, variance: float, uniform: float) -> float:
    """A normal density with a uniform floor. One that is wider than its axis becomes uniform."""
    height = (2 * np.pi * variance) ** -0.5
    return uniform if height < uniform else 0.9 * height * falloff + 0.1 * uniform


@inlined
def _normal(off_level: float) -> float:
    return fast_exp(f32(-0.5 * (off_level / _DROP_SIGMA) ** 2)) / (_DROP_SIGMA * (2 * np.pi) ** 0.5)


@inlined
def _expected_clutter(frame: Record, settings: Record) -> float:
    """How many clutter peaks should pass the threshold. Noise is left out: it is never fitted."""
    if not frame.count:
        return 0.0
    headroom = max(frame.level[0] - frame.threshold_level, 0.0)
    expected = (
        settings.unmapped * np.expm1(settings.unmapped_growth * headroom) / settings.unmapped_growth
    )
    for peak in range(frame.count):
        headroom = max(frame.level[peak] - frame.threshold_level, 0.0)
        expected += settings.diffuse_peaks * _share_within(settings.diffuse_drop, headroom)
        expected += settings.flank_peaks * _share_within(settings.flank_drop, headroom)
    return expected


@inlined
def _share_within(drop: float, headroom: float) -> float:
    """The share of the peaks that lie between their stronger peak and the threshold."""
    scale = _DROP_SIGMA * 2**0.5
    return 0.5 * (math.erf((headroom - drop) / scale) + math.erf(drop / scale))
