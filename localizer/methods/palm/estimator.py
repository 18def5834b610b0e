"""Connects PALM to the interface that all methods share."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from localizer.arrays import Floats
from localizer.maps.radio_map import RadioMap
from localizer.methods.interface import Estimates, Estimator, FitTask, Model, Posterior
from localizer.methods.palm.fitting.tuning import retune
from localizer.methods.palm.matching.paths import MapPaths
from localizer.methods.palm.misfit import misfit_of
from localizer.methods.palm.pipeline import Pipeline
from localizer.methods.palm.settings import Settings, Variant
from localizer.progress import Progress
from localizer.radio.observations import Observations
from localizer.radio.sounder import Sounder


class Palm(Estimator):
    """Path-atom localization by matching (Wang and Cheng). Only `fit` imports torch."""

    def __init__(
        self, radio_map: RadioMap, sounder: Sounder, model: Model, variant: Variant | None = None
    ) -> None:
        super().__init__(radio_map, sounder, model)
        settings = Settings.from_json(model.settings)
        paths = MapPaths(radio_map, sounder, settings)
        self.pipeline = Pipeline(paths, settings, model.arrays, variant or Variant())

    @classmethod
    def fit(cls, task: FitTask) -> Model:
        from localizer.methods.palm.fitting.model import fit_palm

        return fit_palm(task)

    def estimate(self, observations: Observations) -> Estimates:
        pipeline, count = self.pipeline, len(observations)
        xy_m, cell = np.empty((count, 2)), np.empty(count, np.int64)
        score, misfit, heard = np.empty(count), np.empty(count), np.empty(count, bool)
        for index, reading in enumerate(pipeline.read(observations)):
            ranking, placement = pipeline.rank(reading), pipeline.placement(reading.window)
            best, xy_m[index] = pipeline.place(ranking, placement)
            cells = ranking.cells
            cell[index] = pipeline.paths.cell[cells.row[best]]
            score[index] = cells.match[best] + cells.prior[best]
            score[index] += placement.expert_weight * ranking.bonus[best]
            misfit[index], heard[index] = misfit_of(pipeline.paths, reading.window, ranking, best)
        # The paper calibrates on plain errors, so every fix gets the same spread.
        return Estimates(
            xy_m=xy_m, cell=cell, score=score, spread_m=np.ones(count), misfit=misfit, heard=heard
        )

    def posterior(self, observation: Observations) -> Posterior:
        """Return the posterior over the best K cells."""
        reading = next(self.pipeline.read(observation))
        ranking = self.pipeline.rank(reading)
        log_posterior = ranking.log_posterior(self.pipeline.placement(reading.window))
        weight = np.exp(log_posterior - log_posterior.max())
        return Posterior(xy_m=ranking.xy_m, probability=weight / weight.sum())

    def adapt(self, captures: Sequence[Observations], progress: Progress) -> Model:
        """Refit the matcher's widths, then the placement for each condition that was captured."""
        settings = retune(self.pipeline, self.model.arrays, captures, progress)
        return replace(self.model, settings=settings.to_json())

    def cell_scores(self, observations: Observations) -> Floats:
        """Return [observation, cell]: each cell's physics score, or −∞ outside the clock gate."""
        matcher, paths = self.pipeline.matcher, self.pipeline.paths
        scores = np.full((len(observations), len(paths)), -np.inf)
        for index, reading in enumerate(self.pipeline.read(observations)):
            query = matcher.query(reading.window, reading.delay, reading.angle)
            cells = matcher.polished(query, matcher.best(query, len(paths)))
            scores[index, paths.cell[cells.row]] = cells.match + cells.prior
        return scores
