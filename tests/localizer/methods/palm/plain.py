"""The oracle: the matcher as the paper writes it, a loop over cells with SciPy's assignment."""

import math

import numpy as np
from scipy.optimize import linear_sum_assignment

from localizer.methods.palm.front_end.verifier import MAX_SNAPSHOTS, SNR_RANGE_DB
from localizer.methods.palm.matching import clock, score

NU = score.DEGREES_OF_FREEDOM


class PlainAxis:
    """One axis of one observation. What no cell or shift changes is worked out once."""

    def __init__(self, paths, atoms, settings, window, miss_cap, marginal, *, is_angle):
        self.paths, self.atoms, self.window = paths, atoms, window
        self.clutter, self.marginal, self.is_angle = settings.clutter, marginal, is_angle
        self.sigma = np.hypot(settings.scale_gain * atoms.scale, settings.map_scale)
        noise_db = np.minimum(10 / math.log(10) / atoms.significance, score.MAX_LEVEL_NOISE_DB)
        sigma_db = np.hypot(noise_db, settings.level_sigma_db)
        anchor = atoms.power[np.argsort(-atoms.power * atoms.reality, kind="stable")[:1]]
        off_db = 10 * np.log10(atoms.power / anchor) - paths.level_db[:, None]
        level_density = np.exp(-np.minimum((off_db / sigma_db) ** 2 / 2, score.LEVEL_CAP))
        level_density /= math.sqrt(2 * math.pi) * sigma_db
        student_peak = math.gamma((NU + 1) / 2) / math.gamma(NU / 2) / math.sqrt(NU * math.pi)
        self.peak_density = student_peak / self.sigma * level_density * score.LEVEL_RANGE_DB
        log_odds = (
            settings.detection_bias
            + settings.detection_per_level_db * paths.level_db
            + settings.detection_per_snr_db * np.clip(window.snr_db, *SNR_RANGE_DB)
            + settings.detection_per_log_snapshots * math.log(min(window.snapshots, MAX_SNAPSHOTS))
        )
        self.detection = np.minimum(1 / (1 + np.exp(-log_odds)), 1 - math.exp(-miss_cap))
        self.view = (window.start - window.step / 2, window.stop - window.step / 2)

    def model(self, row, shift):
        """d [path]; the density of an atom given a path, and the residual, [path, atom]."""
        own = slice(self.paths.offsets[row], self.paths.offsets[row + 1])
        position, detection = self.paths.position[own] - shift, self.detection[own]
        if self.is_angle:
            half = len(self.window.power) / 2
            residual = (self.atoms.position - position[:, None] + half) % (2 * half) - half
        else:
            low, high = self.view
            if self.window.period:
                position = low + (position - low) % self.window.period
            detection = detection * ((position >= low) & (position <= high))
            residual = self.atoms.position - position[:, None]
        falloff = (1 + (residual / self.sigma) ** 2 / NU) ** ((NU + 1) // 2)
        return detection, self.peak_density[own] / falloff, residual

    def score(self, row, shift):
        return self._assign(row, shift)[0]

    def pairs(self, row, shift):
        """The matched pairs' residuals and scales."""
        _, benefit, residual, path, atom = self._assign(row, shift)
        matched = benefit[path, atom] > 0
        return residual[path, atom][matched], self.sigma[atom][matched]

    def _assign(self, row, shift):
        detection, density, residual = self.model(row, shift)
        miss, reality = 1 - detection, self.atoms.reality
        ratio = np.maximum((detection / miss / self.clutter)[:, None] * density, 1)
        benefit = np.log1p(reality * (ratio - 1)) if self.marginal else reality * np.log(ratio)
        path, atom = linear_sum_assignment(benefit, maximize=True)
        return math.log(miss.prod()) + benefit[path, atom].sum(), benefit, residual, path, atom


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
    scored, first_arrival = [], paths.first_arrival.tolist()
    for row, shifts in enumerate((paths.anchors.delay[:, slots] - delays).tolist()):
        options = []
        for shift in shifts:
            log_prior = _log_prior(prior, first_arrival[row], shift)
            if log_prior > -math.inf and all(
                abs(shift - s) >= clock.SAME_SHIFT for _, s in options
            ):
                options.append((delay.score(row, shift) + log_prior, shift))
        if options:
            best, shift = max(options, key=lambda option: option[0])
            scored.append((best + angle.score(row, 0.0), best, row, shift))
    result = {}
    for total, before, row, shift in sorted(scored, reverse=True)[:count]:
        result[row] = total
        if shift and absolute_axis:
            residual, scale = delay.pairs(row, shift)
            weight = (abs(residual) <= clock.POLISH_GATE_SIGMAS * scale) / scale**2
            shift -= weight @ residual / weight.sum() if weight.any() else 0.0
            after = delay.score(row, shift) + _log_prior(prior, first_arrival[row], shift)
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
