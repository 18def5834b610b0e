"""Measures how well the best cell explains an observation, and whether it holds a signal.

The matcher's score is a poor judge of this, because it treats delay and angle separately. A wrong
cell often has the right delays and the right angles, but paired wrongly. So the cell's predicted
beam-by-delay map is compared with the observed one.
"""

import math

import numpy as np

from localizer.arrays import Floats
from localizer.compiled import kernel
from localizer.methods.palm.expert.embedding import canvas_of, draw, noise_share
from localizer.methods.palm.matching.paths import MapPaths
from localizer.methods.palm.pipeline import Ranking
from localizer.methods.palm.window import Window
from localizer.preparation.noise_level import FALSE_ALARM

LOST = 10.0  # Added to the misfit when no cell passes the clock gate.
_LIT_SIGMAS = 3.5  # A sample counts when it, or its prediction, is this far above the noise.
_CLOCK_WEIGHT = 0.25
_LEAST_DEVIANCE = 0.02
_UNSEEN_SAMPLES = 5  # Added to the count of samples, which steadies a mean over very few.
_FAINTEST = 0.02  # A prediction below this share of the noise is ignored.


def misfit_of(paths: MapPaths, window: Window, ranking: Ranking, best: int) -> tuple[float, bool]:
    """Return the best cell's misfit, and whether the observation holds a signal.

    The misfit is the log of the mean Gamma deviance, plus a cost for an unlikely clock bias. There
    is a signal if the cell beats noise alone by more than luck would, given how many places were
    tried.
    """
    cells, (beams, delays) = ranking.cells, window.power.shape
    image = np.zeros(beams * delays, np.float32)
    draw(paths.joint, paths.cell[cells.row[best]], cells.shift[best], canvas_of(window), image)
    predicted = image.reshape(delays, beams)

    lit_above = 1 + _LIT_SIGMAS / math.sqrt(window.snapshots)
    deviance = _mean_deviance(window.power, noise_share(window.snr_db), predicted, lit_above)
    misfit = math.log(deviance + _LEAST_DEVIANCE) - _CLOCK_WEIGHT * cells.prior[best]

    evidence = _log_likelihood_ratio(window.power, predicted)
    if window.profile is not None:
        evidence += _log_likelihood_ratio(window.profile[None], predicted.sum(1, keepdims=True))
    # Neighbouring samples of CSI are correlated, so they count for less. Its window was also picked
    # from a whole period, which gave luck more places to try.
    evidence *= window.snapshots * (window.pulse_step if window.period else 1.0)
    places = 1 if cells.shift[best] == 0 else max(delays, window.period / window.step)
    heard = evidence > math.log(beams * places / FALSE_ALARM)
    return misfit + LOST * ranking.lost, heard


@kernel
def _mean_deviance(power: Floats, share: float, predicted: Floats, lit_above: float) -> float:
    """Return the mean Gamma deviance over the samples that are seen or predicted above the noise.

    `power` is [beam, delay], and the predicted signal is [delay, beam].
    """
    total, count = 0.0, _UNSEEN_SAMPLES
    for beam in range(power.shape[0]):
        for delay in range(power.shape[1]):
            seen, mean = 1 + (power[beam, delay] - 1) * share, 1 + predicted[delay, beam]
            if max(seen, mean) > lit_above:
                ratio = max(seen, 0.01) / mean
                total += ratio - 1 - math.log(ratio)
                count += 1
    return total / count


@kernel
def _log_likelihood_ratio(power: Floats, predicted: Floats) -> float:
    """Return the log-likelihood ratio, per snapshot, of the predicted signal against noise."""
    total = 0.0
    for delay in range(power.shape[1]):
        for beam in range(power.shape[0]):
            signal = predicted[delay, beam]
            if signal > _FAINTEST:
                total += power[beam, delay] * signal / (1 + signal) - math.log(1 + signal)
    return total
