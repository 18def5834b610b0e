"""How badly the best cell explains an observation. Calibration sets the threshold on it.

The marginal score is a poor judge of this: a cell from elsewhere often has the right delays and the
right angles, paired wrongly. So the cell's predicted joint map is held against the observed one.
"""

import math

import numpy as np

from localizer.arrays import Floats
from localizer.compiled import kernel
from localizer.palm.embedding import canvas_of, draw, noise_share
from localizer.palm.paths import MapPaths
from localizer.palm.pipeline import Ranking
from localizer.palm.window import Window

LOST = 10.0  # Added when no cell passes the clock gate.
_LIT_SIGMAS = 3.5  # A sample counts when it, or its prediction, is this far above the noise.
_CLOCK_WEIGHT = 0.25
_LEAST_DEVIANCE = 0.02
_UNSEEN_SAMPLES = 5  # Keeps the mean over very few lit samples from being wild.


def misfit(paths: MapPaths, window: Window, ranking: Ranking, best: int) -> float:
    """The log of the mean Gamma deviance over the lit samples, plus the cost of the clock bias."""
    cells, predicted = ranking.cells, np.zeros(window.power.size, np.float32)
    draw(paths.joint, paths.cell[cells.row[best]], cells.shift[best], canvas_of(window), predicted)
    lit_above = 1 + _LIT_SIGMAS / math.sqrt(window.snapshots)
    deviance = _mean_deviance(window.power, noise_share(window.snr_db), predicted, lit_above)
    fit = math.log(deviance + _LEAST_DEVIANCE)
    return fit - _CLOCK_WEIGHT * cells.prior[best] + LOST * ranking.lost


@kernel
def _mean_deviance(power: Floats, share: float, predicted: Floats, lit_above: float) -> float:
    beams, delays = power.shape
    total, count = 0.0, _UNSEEN_SAMPLES
    for beam in range(beams):
        for delay in range(delays):
            seen, mean = 1 + (power[beam, delay] - 1) * share, 1 + predicted[delay * beams + beam]
            if max(seen, mean) > lit_above:
                ratio = max(seen, 0.01) / mean
                total += ratio - 1 - math.log(ratio)
                count += 1
    return total / count
