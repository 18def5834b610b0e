"""Classical estimators built on the correlation scores, and oracles that know the truth."""

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.evaluation.baselines.ladder import CellScorer, Correlation
from localizer.evaluation.baselines.signatures import observed_maps
from localizer.maps.holdout import hidden_folds
from localizer.methods.interface import FitTask, Model
from localizer.preparation.cleaning import simulate_prepared
from localizer.radio.observations import PowerMaps
from localizer.radio.sounder import Condition

_WEIGHTED_NEIGHBOURS = 5
_SHARPNESSES = 2.0 ** np.arange(-1, 8.5, 0.5)
_TUNING_CONDITIONS = tuple(Condition(snr_db=snr_db) for snr_db in (5.0, 10.0, 15.0))
_MIN_RESIDUAL = 1e-6


class ThreeNeighbours(Correlation):
    """The mean position of the three cells that correlate best."""

    def positions(self, scores: Floats, maps: PowerMaps) -> Floats:
        return self.radio_map.xy_m[_best_cells(scores, 3)].mean(axis=1)


class WeightedNeighbours(Correlation):
    """The five best cells, each weighted by the inverse of its distance in signal space."""

    def positions(self, scores: Floats, maps: PowerMaps) -> Floats:
        cells = _best_cells(scores, _WEIGHTED_NEIGHBOURS)
        weight = (1 - np.take_along_axis(scores, cells, axis=1)).clip(_MIN_RESIDUAL) ** -0.5
        weight /= weight.sum(axis=1, keepdims=True)
        return np.einsum("oc,ocx->ox", weight, self.radio_map.xy_m[cells])


class BayesianMmse(Correlation):
    """The posterior mean under Gaussian signatures.

    The noise variance is taken to be the best cell's residual divided by a factor, the sharpness.
    `fit` chooses the sharpness that gives the least mean error.
    """

    @classmethod
    def fit(cls, task: FitTask) -> Model:
        radio_map, sounder = task.radio_map, task.sounder
        error_m = np.zeros(len(_SHARPNESSES))
        for cells, others in hidden_folds(radio_map, task.split.tuning):
            scorer = Correlation(others, sounder, Model())
            for condition in _TUNING_CONDITIONS:
                observed = simulate_prepared(radio_map, cells, sounder, condition, task.rng)
                scores = scorer.scores(observed_maps(observed, sounder))
                for index, sharpness in enumerate(_SHARPNESSES):
                    offset_m = _posterior(scores, sharpness) @ others.xy_m - observed.true_xy_m
                    error_m[index] += np.linalg.norm(offset_m, axis=1).sum()
        return Model(settings={"sharpness": float(_SHARPNESSES[error_m.argmin()])})

    def positions(self, scores: Floats, maps: PowerMaps) -> Floats:
        return _posterior(scores, self.model.settings["sharpness"]) @ self.radio_map.xy_m


class OracleCell(CellScorer):
    """Answers with the cell nearest the true position. No method that picks a cell does better."""

    def scores(self, maps: PowerMaps) -> Floats:
        return -np.linalg.norm(maps.true_xy_m[:, None] - self.radio_map.xy_m, axis=2)


class OracleTopThree(Correlation):
    """Answers with whichever of the three best-correlated cells is nearest the true position."""

    def positions(self, scores: Floats, maps: PowerMaps) -> Floats:
        xy_m = self.radio_map.xy_m[_best_cells(scores, 3)]
        nearest = np.linalg.norm(xy_m - maps.true_xy_m[:, None], axis=2).argmin(axis=1)
        return xy_m[np.arange(len(xy_m)), nearest]


def _best_cells(scores: Floats, count: int) -> Ints:
    """Return [observation, count]: the cells with the highest scores, in no order."""
    count = min(count, scores.shape[1])
    return np.argpartition(scores, -count, axis=1)[:, -count:]


def _posterior(scores: Floats, sharpness: float) -> Floats:
    """Return [observation, cell], in double precision because coordinates may be very large."""
    best = scores.max(axis=1, keepdims=True).astype(np.float64)
    weight = np.exp(sharpness * (scores - best) / (1 - best).clip(_MIN_RESIDUAL))
    return weight / weight.sum(axis=1, keepdims=True)
