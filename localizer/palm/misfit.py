"""How badly the best cell explains an observation. Calibration sets the threshold on it."""

import numpy as np

from localizer.palm.paths import MapPaths
from localizer.palm.pipeline import Ranking, Reading
from localizer.palm.score import PEAK_RATIO, REALITY

LOST = 1e3  # The misfit when no cell passes the clock gate.


def misfit(paths: MapPaths, reading: Reading, ranking: Ranking, best: int) -> float:
    if ranking.lost:
        return LOST
    atoms = np.concatenate([ranking.query.delay.atoms, ranking.query.angle.atoms])
    ideal = np.log(np.maximum(atoms[:, REALITY] * atoms[:, PEAK_RATIO], 1)).sum()
    return (ideal - (ranking.cells.match + ranking.cells.prior).max()) / (1 + ideal) ** 0.5
