"""The engine's two scores in plain NumPy and SciPy, written from their derivations.

They are slow, and exact where the kernels approximate. Only the clutter's density is taken from
the engine, and `test_evidence` checks that it is a density.
"""

from itertools import permutations

import numpy as np
from scipy import special, stats


def moved_paths(evidence, cell, xy_m, bias_s):
    """[path, axis] places on the capture's axes, in ns and bins, and [path] powers over noise."""
    table, frame = evidence.table, evidence.scoring.frame
    paths = table.paths[table.offsets[cell] : table.offsets[cell + 1]]
    offset_m = xy_m - table.xy_m[cell]
    place = paths["place"] + offset_m[0] * paths["per_x_m"] + offset_m[1] * paths["per_y_m"]
    place[:, 0] += table.first_arrival_ns[cell] + (bias_s - evidence.trigger_s) * 1e9
    signal = np.exp(paths["log_power"] + paths["log_power_per_m"] @ offset_m + frame["log_gain"])
    return paths, place, signal


def coherent_score(evidence, place, signal, floor):
    """log N(x; 0, I + Ψ A Ψᴴ) − log N(x; 0, I) over the streams, with whole covariance matrices."""
    streams, total = evidence.peaks.source, 0.0
    by_port = evidence.table.aperture.response(place[:, 1:])
    tones_ghz = np.arange(streams.csi.shape[2]) * streams.spacing_ghz
    by_tone = np.exp(-2j * np.pi * np.outer(place[:, 0], tones_ghz))
    for csi, present, slant in zip(streams.csi, streams.present > 0, streams.slant, strict=True):
        responses = (by_port[slant][:, :, None] * by_tone[:, None])[:, present].T
        responses /= np.sqrt(present.sum())
        covariance = np.eye(present.sum()) + (responses * signal / floor) @ responses.conj().T
        x = csi[present] / np.sqrt(evidence.peaks.noise * floor)
        total += (x.conj() @ (x - np.linalg.solve(covariance, x))).real
        total -= np.linalg.slogdet(covariance)[1]
    return total


def peaks_score(evidence, paths, place, signal):
    """For one snapshot, and without the leftover power: the sum over every assignment."""
    odds, unseen = _odds(evidence, paths, place, signal)
    # A path that takes one of the padding columns makes no peak.
    likely = np.flatnonzero(odds.max(axis=0) > 5e-3)
    choices = np.hstack([odds[:, likely], np.ones((len(odds), len(odds)))])
    assignments = {
        tuple(np.minimum(taken, len(likely)))
        for taken in permutations(range(choices.shape[1]), len(odds))
    }
    total = sum(choices[np.arange(len(odds)), taken].prod() for taken in assignments)
    return np.log(total) + np.log(unseen).sum()


def _odds(evidence, paths, place, signal):
    peaks, settings, frame = evidence.peaks, evidence.settings, evidence.scoring.frame
    aperture, count = evidence.table.aperture, len(peaks.power)
    used = np.r_[True, aperture.width_wavelengths > 0]
    unit, period = np.r_[peaks.bin_ns, 1, 1, 1], np.r_[peaks.period_ns, aperture.period_bins]

    def compressed(amplitude):
        return np.arcsinh(settings.compression * amplitude) / settings.compression

    odds, unseen = np.empty((len(paths), count)), np.empty(len(paths))
    for k, path in enumerate(paths):
        kind = "direct" if path["is_direct"] else "reflected"
        sigma_ns, sigma, blocked = (
            getattr(settings, f"{kind}_{name}")
            for name in ("delay_sigma_ns", "direction_sigma", "blocked")
        )
        power = signal[k] / path["resolved"]
        fading = (path["fading"] + paths[0]["fading"]) / peaks.streams
        relative = settings.log_power_sigma**2 + settings.fading_weight * fading if k else 0.1
        variance = (relative * power**2 + (1 + 2 * power) / peaks.streams) / (4 * (1 + power))
        scale = np.sqrt(variance / (1 + settings.compression**2 * (1 + power)))
        centre, arrives = compressed(np.sqrt(1 + power)), (1 - blocked) * path["resolved"]
        sigmas = (centre - compressed(np.sqrt(peaks.threshold))) / scale
        unseen[k] = 1 - arrives + arrives * special.expit(-1.7 * sigmas) * (sigmas <= 4)
        by_amplitude = stats.t(settings.amplitude_freedom, centre, scale)
        own = np.r_[sigma_ns, sigma * aperture.width_wavelengths] ** 2
        own = (own + settings.spread_weight * path["spread"]) / unit**2
        for j in range(count):
            off = peaks.place[j] - place[k] - path["pull"]
            off = (off - period * np.round(off / period)) / unit
            spread = own + frame["variance"][j] * min(1 + 1 / power, 4)
            by_place = stats.multivariate_t(shape=np.diag(spread[used]), df=settings.place_freedom)
            density = by_place.pdf(off[used]) * by_amplitude.pdf(compressed(peaks.power[j] ** 0.5))
            odds[k, j] = arrives * density * np.exp(frame["log_rarity"][j]) / unseen[k]
    return odds, unseen
