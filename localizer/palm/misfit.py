"""How badly the best cell explains an observation. Calibration sets the threshold on it."""

from localizer.palm.paths import MapPaths
from localizer.palm.pipeline import Ranking, Reading
from localizer.palm.score import best_scores

LOST = 1e3  # The misfit when no cell passes the clock gate.


def misfit(paths: MapPaths, reading: Reading, ranking: Ranking, best: int) -> float:
    if ranking.lost:
        return LOST
    axes = (ranking.query.delay, ranking.query.angle)
    ideal = sum(best_scores(axis.atoms, len(axis.atoms))[-1] for axis in axes)
    return (ideal - (ranking.cells.match + ranking.cells.prior).max()) / (1 + ideal) ** 0.5
