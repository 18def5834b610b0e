"""The oracle: the matcher as the paper writes it, a loop over cells with SciPy's assignment."""

import math

import numpy as np
from scipy.optimize import linear_sum_assignment

from localizer.palm import clock, score
from localizer.palm.verifier import MAX_SNAPSHOTS, SNR_RANGE_DB


class PlainAxis:
    """One axis of one observation, straight from the atoms and the settings."""

    def __init__(self, paths, atoms, settings, window, miss_cap, marginal, *, is_angle):
        self.paths, self.atoms, self.settings, self.window = paths, atoms, settings, window
        self.miss_cap, self.marginal, self.is_angle = miss_cap, marginal, is_angle
        self.sigma = np.hypot(settings.scale_gain * atoms.scale, settings.map_scale)
        noise_db = np.minimum(10 / math.log(10) / atoms.significance, score.MAX_LEVEL_NOISE_DB)
        self.sigma_db = np.hypot(noise_db, settings.level_sigma_db)
        anchor = atoms.power[np.argsort(-atoms.power * atoms.reality, kind="stable")[:1]]
        self.level_db = 10 * np.log10(atoms.power / anchor)
        nu = score.DEGREES_OF_FREEDOM
        student_peak = math.gamma((nu + 1) / 2) / math.gamma(nu / 2) / math.sqrt(nu * math.pi)
        self.peak_density = student_peak / self.sigma
        self.level_peak = score.LEVEL_RANGE_DB / (math.sqrt(2 * math.pi) * self.sigma_db)
        self.log_odds = (
            settings.detection_bias
            + settings.detection_per_snr_db * np.clip(window.snr_db, *SNR_RANGE_DB)
            + settings.detection_per_log_snapshots * math.log(min(window.snapshots, MAX_SNAPSHOTS))
        )

    def model(self, row, shift):
        """d [path]; the density of an atom given a path, and the residual, [path, atom]."""
        own, window = slice(*self.paths.offsets[row : row + 2]), self.window
        position, level_db = self.paths.position[own] - shift, self.paths.level_db[own]
        detection = 1 / (
            1 + np.exp(-self.log_odds - self.settings.detection_per_level_db * level_db)
        )
        detection = np.minimum(detection, 1 - math.exp(-self.miss_cap))
        if self.is_angle:
            half = len(window.power) / 2
            residual = (self.atoms.position - position[:, None] + half) % (2 * half) - half
        else:
            low, high = window.start - window.step / 2, window.stop - window.step / 2
            if window.period:
                position = low + (position - low) % window.period
            detection = detection * ((position >= low) & (position <= high))
            residual = self.atoms.position - position[:, None]
        nu = score.DEGREES_OF_FREEDOM
        density = self.peak_density * (1 + (residual / self.sigma) ** 2 / nu) ** (-(nu + 1) / 2)
        cost = np.minimum(
            ((self.level_db - level_db[:, None]) / self.sigma_db) ** 2 / 2, score.LEVEL_CAP
        )
        return detection, density * self.level_peak * np.exp(-cost), residual

    def score(self, row, shift):
        """The score, and the matched pairs' residuals and scales."""
        detection, density, residual = self.model(row, shift)
        ratio = (detection / (1 - detection))[:, None] * density / self.settings.clutter
        ratio, reality = np.maximum(ratio, 1), self.atoms.reality
        benefit = np.log1p(reality * (ratio - 1)) if self.marginal else reality * np.log(ratio)
        path, atom = linear_sum_assignment(benefit, maximize=True)
        gained = benefit[path, atom]
        total = np.log1p(-detection).sum() + gained.sum()
        return total, residual[path, atom][gained > 0], self.sigma[atom][gained > 0]


def plain_axes(matcher, reading):
    settings, variant = matcher.settings.matcher, matcher.variant
    shared = (reading.window, settings.miss_cap if variant.miss_cap else 15.0, variant.marginal)
    return (
        PlainAxis(matcher.paths.delay, reading.delay, settings.delay, *shared, is_angle=False),
        PlainAxis(matcher.paths.angle, reading.angle, settings.angle, *shared, is_angle=True),
    )


def plain_match(matcher, reading, count):
    """{row: physics score} of the best `count` cells, polished."""
    paths, window = matcher.paths, reading.window
    delay, angle = plain_axes(matcher, reading)
    prior = clock.clock_of(window, paths, matcher.settings.clock)
    absolute_axis = matcher.variant.absolute_axis
    slots, delays = clock.hypotheses_of(
        window, reading.delay, matcher.settings.clock, absolute_axis=absolute_axis
    )
    scored = []
    for row, shifts in enumerate((paths.anchor_delay[:, slots] - delays).tolist()):
        options = []
        for index, shift in enumerate(shifts):
            log_prior = _log_prior(prior, paths.first_arrival[row], shift)
            repeated = any(abs(shift - other) < clock.SAME_SHIFT for other in shifts[:index])
            if log_prior > -math.inf and not repeated:
                options.append((delay.score(row, shift)[0] + log_prior, shift))
        if options:
            best, shift = max(options, key=lambda option: option[0])
            scored.append((best + angle.score(row, 0.0)[0], best, row, shift))
    result = {}
    for total, before, row, shift in sorted(scored, reverse=True)[:count]:
        result[row] = total
        if shift and absolute_axis:
            _, residual, scale = delay.score(row, shift)
            weight = (abs(residual) <= clock.POLISH_GATE_SIGMAS * scale) / scale**2
            shift -= weight @ residual / weight.sum() if weight.any() else 0.0
            after = delay.score(row, shift)[0] + _log_prior(prior, paths.first_arrival[row], shift)
            result[row] += max(after - before, 0)
    return result


def _log_prior(prior, first_arrival, shift):
    if math.isnan(shift):
        return -math.inf
    aligned = -min((shift / prior.aligned_scale) ** 2 / 2, prior.aligned_cap)
    if math.isnan(prior.trigger):
        return aligned
    bias = prior.trigger - first_arrival - shift
    if prior.period:
        bias = math.remainder(bias, prior.period)
    return aligned - (bias / prior.sigma) ** 2 / 2 if abs(bias) <= prior.gate else -math.inf
