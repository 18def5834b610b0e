"""Connects this engine to the interface that all methods share."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from localizer.arrays import chunks_of
from localizer.maps.holdout import hidden_folds
from localizer.maps.radio_map import RadioMap
from localizer.methods.interface import Estimates, Estimator, FitTask, Model, Posterior
from localizer.methods.likelihood.ideal_line.records import SUMMARY
from localizer.methods.likelihood.ideal_line.search import search
from localizer.methods.likelihood.ideal_line.settings import Settings
from localizer.methods.likelihood.ideal_line.summary import summarize
from localizer.methods.likelihood.ideal_line.table import Table
from localizer.methods.likelihood.ideal_line.tuning import tune_on_captures, tune_on_map
from localizer.parallel import CHUNK
from localizer.preparation.cleaning import simulate_prepared
from localizer.progress import Progress
from localizer.radio.observations import Observations
from localizer.radio.sounder import Condition, Sounder

_TUNING_CONDITIONS = (
    Condition(snr_db=25),
    Condition(snr_db=10),
    Condition(snr_db=15, snapshots=1, synchronized=False),
)
# An observation holds a signal if its log evidence is above this. By Markov's inequality, noise
# alone gets there at most once in e^6 = 400 tries.
_HEARD_LOG_EVIDENCE = 6.0


class Likelihood(Estimator):
    def __init__(self, radio_map: RadioMap, sounder: Sounder, model: Model) -> None:
        super().__init__(radio_map, sounder, model)
        self.settings = Settings.from_json(model.settings)
        self.table = Table.of(radio_map, sounder, self.settings.level_neighbours)

    @classmethod
    def fit(cls, task: FitTask) -> Model:
        radio_map, sounder, labelled = task.radio_map, task.sounder, []
        for hidden, rest in hidden_folds(radio_map, task.split.tuning):
            table = Table.of(rest, sounder, level_neighbours=True)
            labelled += [
                (table, simulate_prepared(radio_map, cells, sounder, condition, task.rng))
                for condition in _TUNING_CONDITIONS
                for cells in chunks_of(hidden, CHUNK)
            ]
        return _model(tune_on_map(labelled, task.progress), level_neighbours=True)

    def adapt(self, captures: Sequence[Observations], progress: Progress) -> Model:
        labelled = [(self.table, one) for batch in captures for one in chunks_of(batch, CHUNK)]
        return _model(tune_on_captures(labelled, progress), self.settings.level_neighbours)

    def estimate(self, observations: Observations) -> Estimates:
        rows = np.empty(len(observations), SUMMARY)
        for row, found in enumerate(search(self.table, observations, self.settings)):
            summarize(self.table.cells, found.candidates, found.points, found.frame, rows[row])
        return Estimates(
            xy_m=rows["xy_m"],
            spread_m=rows["spread_m"],
            cell=rows["cell"],
            score=rows["score"],
            misfit=rows["misfit"],
            heard=rows["log_evidence"] > _HEARD_LOG_EVIDENCE,
        )

    def posterior(self, observation: Observations) -> Posterior:
        (found,) = search(self.table, observation, self.settings)
        return Posterior(xy_m=found.xy_m, probability=found.probability(self.settings))


def _model(settings: Settings, level_neighbours: bool) -> Model:
    return Model(settings=replace(settings, level_neighbours=level_neighbours).to_json())
