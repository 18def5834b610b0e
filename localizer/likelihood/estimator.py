"""The likelihood localizer behind the common interface."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from localizer.arrays import chunks_of
from localizer.holdout import hidden_folds
from localizer.likelihood.sampling import centre
from localizer.likelihood.search import Search, search
from localizer.likelihood.settings import Settings
from localizer.likelihood.table import Table
from localizer.likelihood.tuning import tune_on_captures, tune_on_map
from localizer.method import Estimates, Estimator, FitTask, Model, Posterior
from localizer.observation import Observations
from localizer.parallel import CHUNK
from localizer.preparation import simulate_prepared
from localizer.progress import Progress
from localizer.radiomap import RadioMap
from localizer.sounder import Condition, Sounder

_TUNING_CONDITIONS = (
    Condition(snr_db=25),
    Condition(snr_db=10),
    Condition(snr_db=15, snapshots=1, synchronized=False),
)
_HEARD_LOG_EVIDENCE = 6.0  # By Markov's inequality, noise gets this far once in e^6 = 400 tries.
_SPREAD_SPACINGS = 0.25  # Without it, a few overconfident fixes would widen every circle.
_MISFIT_SLACK = 30.0  # Keeps the misfit of a faint observation from being a ratio of noises.
_LEAST_MISFIT = 0.02  # However exact the map, leaving this little unexplained is no refusal.


class Likelihood(Estimator):
    def __init__(self, radio_map: RadioMap, sounder: Sounder, model: Model) -> None:
        super().__init__(radio_map, sounder, model)
        self.settings = Settings(**model.settings)
        self.table = Table.of(radio_map, sounder)

    @classmethod
    def fit(cls, task: FitTask) -> Model:
        radio_map, sounder, labelled = task.radio_map, task.sounder, []
        for hidden, rest in hidden_folds(radio_map, task.split.tuning):
            table = Table.of(rest, sounder)
            labelled += [
                (table, simulate_prepared(radio_map, cells, sounder, condition, task.rng))
                for condition in _TUNING_CONDITIONS
                for cells in chunks_of(hidden, CHUNK)
            ]
        return Model(settings=asdict(tune_on_map(labelled, task.progress)))

    def adapt(self, captures: Sequence[Observations], progress: Progress) -> Model:
        labelled = [(self.table, one) for batch in captures for one in chunks_of(batch, CHUNK)]
        return Model(settings=asdict(tune_on_captures(labelled, progress)))

    def estimate(self, observations: Observations) -> Estimates:
        rows = np.empty((7, len(observations)))
        for row, found in enumerate(search(self.table, observations, self.settings)):
            rows[:, row] = self._summary(found)
        return Estimates(
            xy_m=rows[:2].T,
            spread_m=rows[2],
            cell=rows[3].astype(np.int64),
            score=rows[4],
            misfit=rows[5],
            heard=rows[6] > _HEARD_LOG_EVIDENCE,
        )

    def posterior(self, observation: Observations) -> Posterior:
        (found,) = search(self.table, observation, self.settings)
        return Posterior(xy_m=found.xy_m, probability=found.probability(self.settings))

    def _summary(self, found: Search) -> tuple[float, ...]:
        probability = found.probability(self.settings)
        best = found.points[probability.argmax()]
        likeliest = found.candidates[found.candidates["log_mass"].argmax()]
        x_m, y_m, mean_distance_m = centre(found.xy_m, probability, self.table.spacing_m)
        explained = float(best["score"]) + min(float(best["log_prior"]), 0.0)
        return (
            x_m,
            y_m,
            mean_distance_m + _SPREAD_SPACINGS * self.table.spacing_m,
            self.table.cells[likeliest["cell"]]["index"],
            best["score"],
            max((found.free_fit - explained) / (found.free_fit + _MISFIT_SLACK), _LEAST_MISFIT),
            found.log_evidence(),
        )
