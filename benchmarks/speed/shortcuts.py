"""Measures the accuracy that the likelihood loses by not searching the whole map.

PALM needs no such benchmark, because its pruning is exact.
"""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple
from itertools import product
from unittest.mock import patch

import numpy as np

from benchmarks.speed.fixes import MAST, PHONE, Scene, synthetic_scene
from benchmarks.speed.rows import Row
from localizer import Condition, Observations, Sounder
from localizer.calibration.training import fit_model
from localizer.methods.engines import newest_engine
from localizer.methods.interface import Estimator
from localizer.methods.likelihood.ideal_line import screen, search
from localizer.methods.likelihood.panel import evidence
from localizer.preparation.cleaning import simulate_prepared
from localizer.progress import silent
from rmstore.demo.tour import halves

QUERIES = 500
LARGE_CELLS = 30_000
WIDENING = 6
LINE_CONDITIONS = (
    *(Condition(snr_db=snr_db) for snr_db in (20, 10)),
    Condition(snr_db=10, snapshots=1),
    Condition(snr_db=15, synchronized=False),
)
CASES = {
    "power maps": [(Sounder(), one) for one in LINE_CONDITIONS],
    "CSI": [*((Sounder.csi(), one) for one in LINE_CONDITIONS), (MAST, PHONE)],
}

Case = tuple[Estimator, Observations]


def rows() -> Iterator[Row]:
    for scene, (kind, cases) in product(
        (halves(), synthetic_scene(LARGE_CELLS, QUERIES)), CASES.items()
    ):
        prepared = list(_prepared(scene, cases))
        usual_m = _typical_error_m(prepared)
        with _thorough_search():
            wide_m = _typical_error_m(prepared)
        what = f"Error from {kind} on {len(scene[0]):,} cells, against a thorough search"
        yield Row(what, usual_m / wide_m, "×", 1.02, f"{usual_m:.3f} m against {wide_m:.3f} m")


@contextmanager
def _thorough_search() -> Iterator[None]:
    """Many more cells and points are scored by both engines, and sampling never stops early."""
    wide = {case: (WIDENING * cells, math.inf) for case, (cells, _) in search.BUDGETS.items()}
    budgets = {
        name: evidence.Budget(*(WIDENING * size for size in astuple(getattr(evidence, name))))
        for name in ("BUDGET", "FAINT_BUDGET")
    }
    with (
        patch.object(screen, "MAX_SCANNED", sys.maxsize),
        patch.dict(search.BUDGETS, wide),
        patch.object(search, "POINTS_PER_ROUND", 3 * search.POINTS_PER_ROUND),
        patch.dict(vars(evidence), budgets),
    ):
        yield


def _prepared(scene: Scene, cases: list[tuple[Sounder, Condition]]) -> Iterator[Case]:
    """Each case's fitted estimator, and its seeded observations."""
    (radio_map, queries), rng = scene, np.random.default_rng(0)
    cells, estimators = rng.permutation(len(queries))[:QUERIES], {}
    for sounder, condition in cases:
        if sounder not in estimators:
            kind = newest_engine("likelihood", sounder).estimator_class()
            estimators[sounder] = kind(
                radio_map, sounder, fit_model(kind, radio_map, sounder, 0, silent)
            )
        yield estimators[sounder], simulate_prepared(queries, cells, sounder, condition, rng)


def _typical_error_m(cases: list[Case]) -> float:
    """Return the geometric mean of all cases' medians and p90s."""
    quantiles_m = []
    for estimator, observations in cases:
        xy_m = estimator.estimate(observations).xy_m
        error_m = np.linalg.norm(xy_m - observations.true_xy_m, axis=1)
        quantiles_m.append(np.quantile(error_m, [0.5, 0.9]))
    return float(np.exp(np.log(quantiles_m).mean()))
