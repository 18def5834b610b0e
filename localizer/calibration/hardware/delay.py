"""A station's own delay: what the clock biases of labelled captures have in common."""

from collections.abc import Sequence

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.methods.likelihood.panel.fitting.labelled import Labelled
from localizer.radio.sounder import Sounder

_LEAST_SCORE = 2.0  # A capture that fits its true position worse than this gives no sure bias.
_INLIER_SIGMAS = 3.5
_SAME_BIAS_SIGMAS = 0.15
_SIGMAS_PER_MAD = 1.4826
_MATCH_SIGMA_S = 3e-9  # How well a capture's bias is read, whatever its clock.


def fit_delay_s(labelled: Sequence[Labelled], sounder: Sounder) -> float:
    """From captures whose ports and pointing are corrected already."""
    found = []
    for one in labelled:
        bias_s, score = one.best_bias_s(np.inf)
        if score > _LEAST_SCORE and np.isfinite(one.clock_sigma_s):
            found.append((bias_s, np.hypot(one.clock_sigma_s, _MATCH_SIGMA_S)))
    if len(found) < 3:
        return 0.0
    bias_s, sigma_s = np.transpose(found)
    # Biases are known only within a period, so they are first gathered around their mean phase.
    turns = np.angle(np.exp(2j * np.pi * bias_s / sounder.period_s).sum()) / (2 * np.pi)
    centre_s = turns * sounder.period_s
    bias_s = centre_s + sounder.nearest_alias_s(bias_s - centre_s)
    return _shrunk_mean(bias_s, sigma_s, sharing_a_bias(bias_s, sigma_s))


def sharing_a_bias(biases: Floats, sigmas: Floats) -> Ints:
    """[capture]: how many consecutive captures have about its bias, itself included.

    A device's clock keeps its bias for a while, so such a run says no more about the station's
    delay than one capture does.
    """
    starts_run = abs(np.diff(biases, prepend=np.inf)) > _SAME_BIAS_SIGMAS * sigmas
    run = np.cumsum(starts_run)
    return np.bincount(run)[run]


def _shrunk_mean(values: Floats, sigmas: Floats, sharing: Ints) -> float:
    """The weighted mean without outliers, shrunk towards 0 by as much as chance could explain."""
    away = abs(values - np.median(values)) / sigmas
    scale = _SIGMAS_PER_MAD * np.median(away)
    weight = (away <= _INLIER_SIGMAS * scale) / (sigmas**2 * sharing)
    mean, variance = weight @ values / weight.sum(), scale**2 / weight.sum()
    return float(mean * max(0, 1 - variance / (mean**2 + 1e-30)))
