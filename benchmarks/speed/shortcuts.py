"""Measures the accuracy that the likelihood loses by not searching the whole map.

PALM needs no such benchmark, because its pruning is exact.
"""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from unittest.mock import patch

import numpy as np

from benchmarks.speed.fixes import Scene, synthetic_scene
from benchmarks.speed.rows import Row
from localizer import Condition, Model, Sounder
from localizer.methods.likelihood.ideal_line import screen, search
from localizer.methods.likelihood.ideal_line.estimator import Likelihood
from localizer.preparation.cleaning import simulate_prepared
from rmstore.demo.tour import halves

QUERIES = 500
LARGE_CELLS = 30_000
WIDENING = 6
SOUNDERS = (Sounder(), Sounder.csi())
CONDITIONS = (
    *(Condition(snr_db=snr_db) for snr_db in (20, 10)),
    Condition(snr_db=10, snapshots=1),
    Condition(snr_db=15, synchronized=False),
)


def rows() -> Iterator[Row]:
    for scene in (halves(), synthetic_scene(LARGE_CELLS, QUERIES)):
        usual_m = _typical_error_m(scene)
        with _thorough_search():
            wide_m = _typical_error_m(scene)
        what = f"Likelihood error on {len(scene[0]):,} cells, against a thorough search"
        yield Row(what, usual_m / wide_m, "×", 1.02, f"{usual_m:.3f} m against {wide_m:.3f} m")


@contextmanager
def _thorough_search() -> Iterator[None]:
    """Every cell is scanned, many more are scored, and sampling never stops early."""
    wide = {case: (WIDENING * cells, math.inf) for case, (cells, _) in search.BUDGETS.items()}
    with (
        patch.object(screen, "MAX_SCANNED", sys.maxsize),
        patch.dict(search.BUDGETS, wide),
        patch.object(search, "POINTS_PER_ROUND", 3 * search.POINTS_PER_ROUND),
    ):
        yield


def _typical_error_m(scene: Scene) -> float:
    """Return the geometric mean of all cases' medians and p90s, on seeded observations."""
    (radio_map, queries), rng = scene, np.random.default_rng(0)
    cells, quantiles_m = rng.permutation(len(queries))[:QUERIES], []
    for sounder, condition in product(SOUNDERS, CONDITIONS):
        observations = simulate_prepared(queries, cells, sounder, condition, rng)
        xy_m = Likelihood(radio_map, sounder, Model()).estimate(observations).xy_m
        error_m = np.linalg.norm(xy_m - observations.true_xy_m, axis=1)
        quantiles_m.append(np.quantile(error_m, [0.5, 0.9]))
    return float(np.exp(np.log(quantiles_m).mean()))
