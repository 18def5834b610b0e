"""How well a point's paths account for a capture's peaks, when the map is only roughly right.

Peaks are a Poisson process. Each mapped path adds a heavy-tailed bump around its delay, angle and
power, unless it is blocked; unmapped paths and noise add a floor. So no single path, missing or
surplus, costs more than a few nats, however loud it is.
"""

import numpy as np

from localizer.arrays import Floats
from localizer.compiled import inlined, kernel
from localizer.methods.likelihood.fastmath import f32, fast_exp, fast_log
from localizer.methods.likelihood.ideal_line.csi.peaks import least_power
from localizer.methods.likelihood.ideal_line.records import Record, Records
from localizer.methods.likelihood.ideal_line.sampling import moved
from localizer.methods.likelihood.ideal_line.settings import Settings
from localizer.methods.likelihood.ideal_line.table import MAX_PATHS, Table

_UNMAPPED_VOLUME = 200 * 2 * 4  # Where unmapped paths lie: ns × u × nepers.
_NOISE_DENSITY = 4e-3  # Of noise peaks just over the threshold, in the same units.


def score_peaks(
    table: Table, points: Records, frame: Record, peaks: Records, settings: Settings
) -> None:
    snapshots = int(frame["snapshots"])
    least, level = np.log(least_power(snapshots)), np.log(peaks["power"])
    variance = np.array(
        [
            settings.delay_sigma_ns**2 + peaks["delay_variance_ns2"],
            settings.u_sigma**2 + peaks["u_variance"],
            settings.log_power_sigma**2 + 2 / (snapshots * peaks["power"]),
        ]
    )
    noise = _NOISE_DENSITY * np.exp(-2.5 * snapshots**0.5 * (level - least))
    floor = settings.unmapped / _UNMAPPED_VOLUME + noise
    height = (2 * np.pi) ** -1.5 / np.sqrt(variance.prod(axis=0)) / floor
    by_peak = np.array([peaks["delay_ns"], peaks["u"], level, *(1 / variance), height], np.float32)
    steepness = 1.7 / np.sqrt(settings.log_power_sigma**2 + 0.2)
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
    delay_ns, u, level, per_delay_ns2, per_u2, per_level2, height = by_peak
    period_ns, passing = f32(frame.period_ns), f32(1 - blocked)
    odds = np.empty((len(u), MAX_PATHS), np.float32)
    lag_ns = np.empty((len(u), MAX_PATHS), np.float32)
    for point in points:
        start, stop, missed = cells[point.cell].start, cells[point.cell].stop, f32(0)
        for k in range(stop - start):
            path_ns, path_u, power = moved(paths[start + k], point)
            share = paths[start + k].power / paths[start + k].crowding
            expected = fast_log(frame.snr * power / share)
            missed += share * passing / (f32(1) + fast_exp(f32(steepness * (least - expected))))
            for j in range(len(u)):
                late_ns, aside = delay_ns[j] - path_ns, u[j] - path_u
                lag_ns[j, k] = late_ns - period_ns * np.rint(late_ns / period_ns)
                aside -= f32(2) * np.rint(aside * f32(0.5))
                loud = passing * fast_exp(f32(-0.5) * (level[j] - expected) ** 2 * per_level2[j])
                loud += f32(0.2 * blocked) if level[j] < expected else f32(0)
                odds[j, k] = share * height[j] * loud * _tail(aside**2 * per_u2[j]) ** 5
        point.peaks_score = _at_best_shift(odds, lag_ns, per_delay_ns2, stop - start) - missed


@inlined
def _tail(squared_sigmas: float) -> float:
    """Its fifth power is a Student-t density."""
    return f32(1) / (f32(1) + squared_sigmas * f32(0.125))


@inlined
def _at_best_shift(odds: Floats, lag_ns: Floats, per_delay_ns2: Floats, count: int) -> float:
    """Σ log intensity over the peaks, after one reweighted step of the clock."""
    shift_ns, score = f32(0), f32(0)
    for _ in range(2):
        score, pull, weight = f32(0), f32(0), f32(0.02)
        for j in range(len(odds)):
            total, moment, mass = f32(1), f32(0), f32(0)
            for k in range(count):
                late_ns = lag_ns[j, k] - shift_ns
                tail = _tail(late_ns**2 * per_delay_ns2[j])
                bump = odds[j, k] * tail**5
                total += bump
                moment += bump * tail * late_ns
                mass += bump * tail
            score += fast_log(total)
            pull += moment * per_delay_ns2[j] / total
            weight += mass * per_delay_ns2[j] / total
        shift_ns += pull / weight
    return score
