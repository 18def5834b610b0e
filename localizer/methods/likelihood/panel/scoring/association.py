"""The likelihood that a cell's paths, moved to a position, made a capture's peaks.

Path k either makes a peak near its place, with the density f_k, or makes none, with the weight
m_k. Every other peak is clutter, with the density c. With the odds o_jk = f_k(j) / (m_k c(j)),

    likelihood / likelihood of clutter alone = Π_k m_k · Σ over the assignments of Π o_jk,

where an assignment gives a peak to at most one path, and a path at most one peak. That sum is taken
path by path, strongest first, keeping for each peak the chance a_j that it is still free:

    factor_k = 1 + Σ_j a_j o_jk,    then    a_j ← a_j (1 − a_j o_jk / factor_k).

This is exact while several paths compete for one peak, or one path chooses among several peaks.

f_k is a Student-t density in place and level. A path makes no peak when it is blocked, lost beside
a stronger one, or too faint. If it is faint, its power should still be in what the peaks leave,
and m_k holds the likelihood ratio of that. No single path, missing or surplus, can cost more than
a few nats however loud it is, which is what makes the score robust to a wrong map.
"""

from typing import NamedTuple

import numpy as np

from localizer.arrays import Floats
from localizer.compiled import uncounted
from localizer.methods.likelihood.fastmath import f32, fast_exp, fast_log
from localizer.methods.likelihood.panel.capture.peaks import MAX_PEAKS
from localizer.methods.likelihood.panel.paths.merging import MAX_PATHS
from localizer.methods.likelihood.panel.paths.records import PLACE_AXES, Record, Records, record
from localizer.methods.likelihood.panel.scoring.clutter import (
    FLICKER_FREEDOM,
    compressed,
    wrapped,
)

_NEGLIGIBLE_ENERGY = 0.15  # A path that brings less, over all streams, changes no score.
_LOGISTIC_PER_SIGMA = 1.7  # Makes a logistic curve follow the normal distribution function.
_STRONGEST_POWER_VARIANCE = 0.1  # Relative to that power's square.
_LEAST_FLICKER = 0.005  # Even a lone ray's power varies by this relative variance.

MOVED = record(  # One path as seen from the position that was scored last.
    place=("f4", PLACE_AXES),
    peak_place=("f4", PLACE_AXES),  # Its neighbours pull its peak aside.
    variance=("f4", PLACE_AXES),  # Of the map's error in that place.
    signal="f4",  # Its power over noise.
    noise_factor="f4",  # Noise moves a faint path's peak more than the peak's height suggests.
    amplitude="f4",
    amplitude_variance="f4",
    flicker="f4",  # The variance of its amplitude from snapshot to snapshot.
    log_scale="f4",  # The log of what f_k(j) / m_k has in common for all peaks.
)


class Scoring(NamedTuple):
    """One capture, ready to be scored. The last three fields are scratch space."""

    frame: Record
    settings: Record
    leftover: Floats  # [beam, delay]; empty to score without it
    moved: Records  # [path], MOVED
    odds: Floats  # [path, peak]: f_k(j) / (m_k c(j))
    free: Floats  # [peak]: a_j, in double precision, since the odds can pass a billion


def scoring_of(frame: Record, settings: Record, leftover: Floats) -> Scoring:
    odds, free = np.empty((MAX_PATHS, MAX_PEAKS), np.float32), np.empty(MAX_PEAKS)
    return Scoring(frame, settings, leftover, np.zeros(MAX_PATHS, MOVED), odds, free)


@uncounted
def score(
    scoring: Scoring, paths: Records, x_m: float, y_m: float, first_at_ns: float, blur_m2: float
) -> tuple[float, int]:
    """The log-likelihood at this offset from the paths' cell, and how many paths took part.

    `first_at_ns` is where the cell's first arrival falls on the capture's delay axis. `blur_m2`
    widens the paths as if the offset were uncertain by that variance along x and y.
    """
    frame, settings, free = scoring.frame, scoring.settings, scoring.free
    for peak in range(MAX_PEAKS):
        free[peak] = 1
    first_at = f32(wrapped(first_at_ns, frame.period_ns) * frame.bins_per_ns)
    faintest = fast_log(f32(_NEGLIGIBLE_ENERGY) / frame.streams) - frame.log_gain
    log_likelihood, count = f32(0), 0
    while count < len(paths) and paths[count].log_power > faintest:
        path, moved = paths[count], scoring.moved[count]
        _move(frame, scoring.settings, path, f32(x_m), f32(y_m), first_at, f32(blur_m2), moved)
        # The gain is read from the strongest peak. So the strongest path's power cannot be off by
        # much, and its errors show in the others.
        variance = f32(_STRONGEST_POWER_VARIANCE)
        if count:
            fading = (path.fading + paths[0].fading) / frame.streams
            variance = settings.log_power_sigma**2 * _left(path, settings.learned_power_share)
            variance += settings.fading_weight * fading
        log_likelihood += _expect(scoring, path, f32(x_m), f32(y_m), variance, moved)
        count += 1
    for k in range(count):
        odds, factor = scoring.odds[k], 1.0
        _set_odds(frame, scoring.settings, scoring.moved[k], odds)
        for peak in range(MAX_PEAKS):
            factor += free[peak] * odds[peak]
        for peak in range(MAX_PEAKS):
            free[peak] *= max(factor - free[peak] * odds[peak], 1.0) / factor
        log_likelihood += fast_log(f32(factor))
    return log_likelihood, count


@uncounted
def _left(path: Record, learned_share: float) -> float:
    """The share of a traced path's error that this path still has."""
    return f32(1) - path.trust * (f32(1) - learned_share)


@uncounted
def _move(
    frame: Record,
    settings: Record,
    path: Record,
    x_m: float,
    y_m: float,
    first_at: float,
    blur_m2: float,
    moved: Record,
) -> None:
    """The path's place at the offset and the variance of its error, both in bins."""
    sigma_ns, sigma = settings.reflected_delay_sigma_ns, settings.reflected_direction_sigma
    if path.is_direct:
        sigma_ns, sigma = settings.direct_delay_sigma_ns, settings.direct_direction_sigma
    if path.trust:
        sigma_ns *= np.sqrt(_left(path, settings.learned_delay_share))
        sigma *= np.sqrt(_left(path, settings.learned_direction_share))
    for axis in range(PLACE_AXES):
        per_x_m, per_y_m = path.per_x_m[axis], path.per_y_m[axis]
        moved.place[axis] = path.place[axis] + per_x_m * x_m + per_y_m * y_m
        moved.variance[axis] = (
            (sigma * frame.width_wavelengths[axis]) ** 2
            + settings.spread_weight * path.spread[axis]
            + blur_m2 * (per_x_m * per_x_m + per_y_m * per_y_m)
            + (f32(1) - frame.is_used[axis])  # An unused axis must not change the density.
        )
    moved.place[0] = first_at + moved.place[0] * frame.bins_per_ns
    for axis in range(PLACE_AXES):
        unit = frame.bins_per_ns if axis == 0 else f32(1)
        moved.peak_place[axis] = moved.place[axis] + path.pull[axis] * unit
    moved.variance[0] = (moved.variance[0] + sigma_ns * sigma_ns) * frame.bins_per_ns**2


@uncounted
def _expect(
    scoring: Scoring, path: Record, x_m: float, y_m: float, power_variance: float, moved: Record
) -> float:
    """Fill in how strong the path's peak should be. Returns log m_k."""
    frame, settings, one = scoring.frame, scoring.settings, f32(1)
    log_power = path.log_power + path.log_power_per_m[0] * x_m + path.log_power_per_m[1] * y_m
    moved.signal = fast_exp(log_power + frame.log_gain)
    signal = moved.signal / path.resolved  # Its peak also holds its neighbours' power.
    # In amplitude, noise has about the same variance at any level, and Rice's law is near normal.
    by_power, by_noise = signal * signal, one + f32(2) * signal
    to_amplitude = f32(0.25) / (one + signal)
    moved.amplitude, slope = compressed(np.sqrt(one + signal), settings.compression)
    moved.amplitude_variance = (power_variance * by_power + by_noise / frame.streams) * to_amplitude
    moved.amplitude_variance *= slope * slope
    flicker = settings.flicker_weight * path.fading + f32(_LEAST_FLICKER)
    moved.flicker = (flicker * by_power + by_noise) * to_amplitude / frame.slants
    moved.noise_factor = min(one + one / signal, f32(4))
    blocked = settings.direct_blocked if path.is_direct else settings.reflected_blocked
    arrives = (one - blocked * _left(path, settings.learned_blocked_share)) * path.resolved
    arrives *= one - settings.missing_weight * path.missing
    unseen = one - arrives + arrives * _if_faint(scoring, moved, signal)
    moved.log_scale = frame.log_norm + f32(0.5) * (
        fast_log((arrives / unseen) ** 2 / moved.amplitude_variance)
        - frame.flicker_freedom * fast_log(moved.flicker)
    )
    return fast_log(unseen)


@uncounted
def _if_faint(scoring: Scoring, moved: Record, signal: float) -> float:
    """The chance that the path stays under the threshold, times the evidence for it there."""
    frame, one = scoring.frame, f32(1)
    sigmas_above = (moved.amplitude - frame.threshold_amplitude) / np.sqrt(moved.amplitude_variance)
    if sigmas_above > 4:
        return f32(0)
    faint = one / (one + fast_exp(f32(_LOGISTIC_PER_SIGMA) * sigmas_above))
    if not len(scoring.leftover):
        return faint
    # A path that made no peak has at most about half the power of the threshold.
    threshold = frame.threshold
    signal = min(signal, f32(0.5) * (threshold - one))
    seen = min(_leftover_at(frame, scoring.leftover, moved), threshold)
    gain = frame.streams * (seen * signal / (one + signal) - fast_log(one + signal))
    return faint * fast_exp(min(gain, f32(30)))


@uncounted
def _leftover_at(frame: Record, leftover: Floats, moved: Record) -> float:
    """The nearest sample of the leftover power."""
    beam = leftover_beam(frame, moved.peak_place[1], moved.peak_place[2], moved.peak_place[3])
    turns = moved.peak_place[0] / frame.period[0]
    delay = int((turns - np.floor(turns)) * leftover.shape[1] + f32(0.5))
    return leftover[beam, delay if delay < leftover.shape[1] else 0]


@uncounted
def leftover_beam(frame: Record, at_0: float, at_1: float, at_2: float) -> int:
    """The row of the leftover power that is nearest to these direction coordinates."""
    at_1 -= np.rint(at_0 / frame.period[1]) * frame.stagger
    beam = 0
    for axis, at in enumerate((at_0, at_1, at_2)):
        count = frame.beam_count[axis]
        if count > 1:
            steps = wrapped(at, frame.period[axis + 1]) * frame.beams_per_bin[axis]
            index = int(np.rint(steps)) + count // 2
            beam = beam * count + (index if 0 <= index < count else 0)
    return beam


@uncounted
def _set_odds(frame: Record, settings: Record, moved: Record, odds: Floats) -> None:
    """All peaks at once, padding included, so that the loop becomes a few vector instructions.

    For that, whatever does not depend on the peak is read before the loop, and divisions are few.
    """
    at_0, at_1, at_2, at_3 = _four(moved.peak_place)
    own_0, own_1, own_2, own_3 = _four(moved.variance)
    period_0, period_1, period_2, period_3 = _four(frame.period)
    _, used_1, used_2, used_3 = _four(frame.is_used)
    one, stagger, noise_factor = f32(1), frame.stagger, moved.noise_factor
    amplitude, log_scale = moved.amplitude, moved.log_scale
    # A Student-t density with ν degrees of freedom in d dimensions is (1 + q / ν)^(−(ν + d) / 2).
    per_place = one / settings.place_freedom
    per_amplitude = one / (settings.amplitude_freedom * moved.amplitude_variance)
    per_flicker = frame.flicker_freedom / (f32(FLICKER_FREEDOM) * moved.flicker)
    place_exponent = f32(0.5) * (settings.place_freedom + frame.dimensions)
    amplitude_exponent = f32(0.5) * (settings.amplitude_freedom + one)
    flicker_exponent = f32(0.5) * (f32(FLICKER_FREEDOM) + frame.flicker_freedom)
    for peak in range(MAX_PEAKS):
        off_0, off_1 = frame.delay[peak] - at_0, frame.direction_0[peak] - at_1
        periods = np.rint(off_1 * (one / period_1))
        off_2 = frame.direction_1[peak] - at_2 - periods * stagger
        off_3 = frame.direction_2[peak] - at_3
        off_0 -= period_0 * np.rint(off_0 * (one / period_0))
        off_1 -= period_1 * periods
        off_2 -= period_2 * np.rint(off_2 * (one / period_2))
        off_3 -= period_3 * np.rint(off_3 * (one / period_3))
        noise = frame.variance[peak] * noise_factor
        variance_0, variance_1 = own_0 + noise, own_1 + noise * used_1
        variance_2, variance_3 = own_2 + noise * used_2, own_3 + noise * used_3
        first, second = variance_0 * variance_1, variance_2 * variance_3
        per_volume = one / np.sqrt(first * second)
        sigmas2 = (per_volume * per_volume) * (
            (off_0 * off_0 * variance_1 + off_1 * off_1 * variance_0) * second
            + (off_2 * off_2 * variance_3 + off_3 * off_3 * variance_2) * first
        )
        off_amplitude = frame.amplitude[peak] - amplitude
        log_odds = log_scale + frame.log_rarity[peak]
        log_odds -= place_exponent * fast_log(one + sigmas2 * per_place)
        log_odds -= amplitude_exponent * fast_log(one + off_amplitude**2 * per_amplitude)
        log_odds -= flicker_exponent * fast_log(one + frame.flicker[peak] * per_flicker)
        odds[peak] = per_volume * fast_exp(min(log_odds, f32(50)))


@uncounted
def _four(values: Floats) -> tuple[float, float, float, float]:
    return values[0], values[1], values[2], values[3]
