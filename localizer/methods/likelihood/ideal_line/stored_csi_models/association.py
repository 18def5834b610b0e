"""Scores how well a point's paths account for a capture's peaks, allowing for errors in the map.

Unlike the coherent score, this one lets a mapped path be misplaced or missing, and lets a peak have
no mapped path. Each such mismatch costs a few nats at most, however loud the path is.

Derivation. A peak is a point y = (delay, u, level), where the level is the logarithm of its power
over noise. The peaks are modelled as a Poisson process with the intensity λ(y) = f(y) + Σₖ λₖ(y).
Against the floor f alone, the log-likelihood ratio of such a process is

    ℓ = Σ over peaks log(1 + Σₖ λₖ(y) / f(y)) − Σₖ (the number of peaks expected from path k).

1. The floor f holds the unmapped paths, spread evenly, and the peaks that noise makes.
2. Paths in one resolution bin make one peak between them. Path k counts as its share wₖ of their
   power, and predicts the level mₖ of their sum.
3. A path is blocked with probability b. Its intensity is

       λₖ(y) = wₖ · t(Δdelay / σ_delay) · t(Δu / σ_u) · L / ((2π)^(3/2) · σ_delay · σ_u · σ_level)
       L = (1 − b) · exp(−(level − mₖ)² / 2σ_level²) + β · b · [level < mₖ]

   The second term of L is a blocked path that still arrives, weakened. t(x) = (1 + x² / 8)⁻⁵ is the
   shape of a Student-t density with 9 degrees of freedom. It is given a Gaussian's height, so its
   area is 3 % short of 1. Each σ² is the map's error plus the variance of the peak's measurement.
4. Path k is expected to give wₖ · (1 − b) · P(its level exceeds the detection threshold) peaks.
   That probability is a Gaussian's distribution function, approximated by a logistic curve.
5. All delays share one small unknown clock shift. It is estimated by one step of reweighted least
   squares from zero, and ℓ is taken there.

The map's errors, b and the number of unmapped paths are `Settings`, which calibration fits. The
constants below are modelling choices. They are not fitted, and stored models rely on their values.
"""

import numpy as np

from localizer.arrays import Floats
from localizer.compiled import inlined, kernel
from localizer.methods.likelihood.fastmath import f32, fast_exp, fast_log
from localizer.methods.likelihood.ideal_line.records import Record, Records
from localizer.methods.likelihood.ideal_line.sampling import moved
from localizer.methods.likelihood.ideal_line.settings import Settings
from localizer.methods.likelihood.ideal_line.stored_csi_models.peaks import least_power
from localizer.methods.likelihood.ideal_line.table import MAX_PATHS, Table

# Unmapped paths are spread over 200 ns of delay, all of u, and 4 units of level, which is 17 dB.
_UNMAPPED_VOLUME = 200 * 2 * 4
# Noise peaks at the detection threshold, per ns, unit of u and unit of level.
_NOISE_DENSITY = 4e-3
# Above the threshold, the log of that density falls by this much times √S per unit of level.
# Averaging S snapshots narrows the noise by √S, so loud noise peaks become rarer.
_NOISE_DECAY = 2.5
# A logistic curve of 1.7·x stays within 0.01 of the standard Gaussian's distribution function.
_LOGISTIC_SLOPE = 1.7
# Noise adds this variance to the level of a path that is near the detection threshold.
_THRESHOLD_LEVEL_VARIANCE = 0.2
# β: the density of a blocked path's level, relative to the peak density of an unblocked path's.
# It keeps a peak that is much too weak from counting as unexplained.
_WEAKENED_DENSITY = 0.2
# t(x) = (1 + x² · _TAIL_SCALE) ** -_TAIL_POWER. It is close to a Gaussian within two σ, and its
# heavier tail still gives some credit to a path that the map has misplaced by several σ.
_TAIL_SCALE, _TAIL_POWER = 0.125, 5
# Damps the clock's step as a prior of 7 ns would, so that it is defined even if nothing matches.
_SHIFT_DAMPING_PER_NS2 = 0.02


def score_peaks(
    table: Table, points: Records, frame: Record, peaks: Records, settings: Settings
) -> None:
    """Compute the terms that all points share, and write ℓ into each point's `peaks_score`."""
    snapshots = int(frame["snapshots"])
    least, level = np.log(least_power(snapshots)), np.log(peaks["power"])
    variance = np.array(
        [
            settings.delay_sigma_ns**2 + peaks["delay_variance_ns2"],
            settings.u_sigma**2 + peaks["u_variance"],
            # Noise gives a measured power P the relative variance 2 / (S·P).
            settings.log_power_sigma**2 + 2 / (snapshots * peaks["power"]),
        ]
    )
    noise = _NOISE_DENSITY * np.exp(-_NOISE_DECAY * snapshots**0.5 * (level - least))
    floor = settings.unmapped / _UNMAPPED_VOLUME + noise
    height = (2 * np.pi) ** -1.5 / np.sqrt(variance.prod(axis=0)) / floor
    by_peak = np.array([peaks["delay_ns"], peaks["u"], level, *(1 / variance), height], np.float32)
    steepness = _LOGISTIC_SLOPE / np.sqrt(settings.log_power_sigma**2 + _THRESHOLD_LEVEL_VARIANCE)
    _score(table.cells, table.paths, points, frame, by_peak, settings.blocked, least, steepness)


@kernel
def _score(
    cells: Records,
    paths: Records,
    points: Records,
    frame: Record,
    by_peak: Floats,
    blocked: float,
    least: float,
    steepness: float,
) -> None:
    """Compute λₖ / f for every peak and path, apart from its delay factor, and then ℓ."""
    delay_ns, u, level, per_delay_ns2, per_u2, per_level2, height = by_peak
    period_ns, unblocked = f32(frame.period_ns), f32(1 - blocked)
    odds = np.empty((len(u), MAX_PATHS), np.float32)
    lag_ns = np.empty((len(u), MAX_PATHS), np.float32)
    for point in points:
        start, stop, expected_peaks = cells[point.cell].start, cells[point.cell].stop, f32(0)
        for k in range(stop - start):
            path_ns, path_u, power = moved(paths[start + k], point)
            share = paths[start + k].power / paths[start + k].crowding
            path_level = fast_log(frame.snr * power / share)
            miss_odds = fast_exp(f32(steepness * (least - path_level)))
            expected_peaks += share * unblocked / (f32(1) + miss_odds)
            for j in range(len(u)):
                late_ns, u_error = delay_ns[j] - path_ns, u[j] - path_u
                lag_ns[j, k] = late_ns - period_ns * np.rint(late_ns / period_ns)
                u_error -= f32(2) * np.rint(u_error * f32(0.5))
                level_fit = unblocked * fast_exp(
                    f32(-0.5) * (level[j] - path_level) ** 2 * per_level2[j]
                )
                level_fit += f32(_WEAKENED_DENSITY * blocked) if level[j] < path_level else f32(0)
                odds[j, k] = (
                    share * height[j] * level_fit * _tail(u_error**2 * per_u2[j]) ** _TAIL_POWER
                )
        point.peaks_score = (
            _at_best_shift(odds, lag_ns, per_delay_ns2, stop - start) - expected_peaks
        )


@inlined
def _tail(squared_sigmas: float) -> float:
    """Return the value that gives t(x) when it is raised to `_TAIL_POWER`, from x²."""
    return f32(1) / (f32(1) + squared_sigmas * f32(_TAIL_SCALE))


@inlined
def _at_best_shift(odds: Floats, lag_ns: Floats, per_delay_ns2: Floats, count: int) -> float:
    """Return the first sum of ℓ. The first pass estimates the clock shift; the second uses it."""
    shift_ns, score = f32(0), f32(0)
    for _ in range(2):
        score, pull, weight = f32(0), f32(0), f32(_SHIFT_DAMPING_PER_NS2)
        for j in range(len(odds)):
            total, moment, mass = f32(1), f32(0), f32(0)
            for k in range(count):
                late_ns = lag_ns[j, k] - shift_ns
                tail = _tail(late_ns**2 * per_delay_ns2[j])
                bump = odds[j, k] * tail**_TAIL_POWER
                total += bump
                moment += bump * tail * late_ns
                mass += bump * tail
            score += fast_log(total)
            pull += moment * per_delay_ns2[j] / total
            weight += mass * per_delay_ns2[j] / total
        shift_ns += pull / weight
    return score
