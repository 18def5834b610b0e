"""How much the two scores count: chosen so that the posterior puts its mass near the truth."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from localizer.arrays import Floats
from localizer.compiled import kernel
from localizer.methods.likelihood.fastmath import f32, fast_exp
from localizer.methods.likelihood.panel.fitting.labelled import Labelled
from localizer.methods.likelihood.panel.settings import Settings, score_weights
from localizer.methods.posterior import clock_log_prior
from localizer.parallel import in_threads

_SHARPNESS = (0.35, 0.5, 0.65, 0.8, 1.0, 1.2, 1.4)
_COHERENT_SHARES = (0.25, 0.5, 0.75, 0.9)
_COHERENT_FADES = (0.0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3)
_CLOSE_SPACINGS = 0.7
_WORTHWHILE = 0.01  # The coherent score costs time, so it must gain at least this much.


def fit_weights(labelled: Sequence[Labelled], settings: Settings) -> Settings:
    blends = [(0.0, 0.0), *product(_COHERENT_SHARES, _COHERENT_FADES)]
    choices = [
        replace(settings, sharpness=sharpness, coherent_share=share, coherent_fade=fade)
        for sharpness, (share, fade) in product(_SHARPNESS, blends)
    ]
    grid = np.array([(one.sharpness, one.coherent_share, one.coherent_fade) for one in choices]).T
    searching = replace(settings, coherent_share=1.0)  # So that the search makes both scores.
    merits = list(in_threads(lambda one: _merits(one.under(searching), grid), labelled))
    return choices[int((np.mean(merits, axis=0) - _WORTHWHILE * (grid[1] > 0)).argmax())]


def _merits(one: Labelled, grid: Floats) -> Floats:
    """[choice]: the log of the posterior's mass near the truth. It is smoother than the error."""
    evidence = one.evidence
    points = evidence.search(one.clock_sigma_s)
    log_prior = clock_log_prior(points["bias_ns"] * 1e-9, one.clock_sigma_s, evidence.period_s)
    away = (points["xy_m"] - one.true_xy_m) / (_CLOSE_SPACINGS * evidence.table.spacing_m)
    closeness = (1 + (away**2).sum(axis=1)) ** -2.0
    terms = np.array(
        [points["peaks"], points["coherent"], points["log_volume"] + log_prior, closeness],
        np.float32,
    )
    return np.log(
        _mean_closeness(terms, *score_weights(grid[0], grid[1], grid[2], evidence.free_fit))
    )


@kernel
def _mean_closeness(terms: Floats, by_peaks: Floats, by_samples: Floats) -> Floats:
    peaks, coherent, log_prior, closeness = terms[0], terms[1], terms[2], terms[3]
    means = np.empty(len(by_peaks))
    for choice in range(len(means)):
        log_mass = f32(by_peaks[choice]) * peaks + f32(by_samples[choice]) * coherent + log_prior
        top, total, near = log_mass.max(), f32(0), f32(0)
        for point in range(len(log_mass)):
            mass = fast_exp(max(log_mass[point] - top, f32(-40)))
            total, near = total + mass, near + mass * closeness[point]
        means[choice] = near / total
    return means
