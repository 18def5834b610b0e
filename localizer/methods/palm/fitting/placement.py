"""Chooses, for each condition, the `Placement` that turns scores into the best positions."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from localizer.arrays import Floats
from localizer.compiled import kernel
from localizer.methods.palm.pipeline import Pipeline, Ranking, condition_point
from localizer.methods.palm.refinement import local_centroid
from localizer.methods.palm.settings import Placement, Tuned
from localizer.radio.sounder import Condition

TEMPERATURES = (0.5, 0.7, 1.0, 1.5, 2.2, 3.5, 7.0, 20.0)
TEMPERED_WEIGHTS = (0.0, 0.6, 1.0, 1.6, 2.5, 4.0, 6.0, 9.0, 14.0, 22.0)  # w / T
BALLS_SPACINGS = (4.0, 10.0, 40.0)
NEWTON_STEPS = (0.0, 0.25, 0.5, 1.0)
_GRID = np.array(list(product(TEMPERED_WEIGHTS, TEMPERATURES, BALLS_SPACINGS)))
_STEP_TRIALS = 200
# The loss is the error to this power. Below 1, typical errors count as well as the largest.
_LOSS_POWER = 0.7


class Trial(NamedTuple):
    pipeline: Pipeline
    ranking: Ranking
    condition: Condition
    xy_m: Floats  # The true position.


def tune_placement(
    trials: Sequence[Trial], before: Sequence[Tuned], least_trials: float
) -> tuple[Tuned, ...]:
    """Choose each condition's placement by a grid search over the trials.

    A trial counts for more the nearer its condition is, so neighbouring conditions get similar
    settings. A condition whose weights add up to less than `least_trials` stays as it was.
    """
    points = np.array([condition_point(trial.condition) for trial in trials])
    loss = np.array([_grid_errors_m(trial) for trial in trials]) ** _LOSS_POWER
    tuned = []
    for old in before:
        nearness = np.exp(-((points - condition_point(old.condition)) ** 2).sum(axis=1))
        if nearness.sum() < least_trials:
            tuned.append(old)
            continue
        total = nearness @ loss
        nearest = [trials[row] for row in np.argsort(-nearness, kind="stable")[:_STEP_TRIALS]]
        full, without_expert = (
            _with_best_step(_placement_at(int(losses.argmin())), nearest)
            for losses in (total, np.where(_GRID[:, 0] == 0, total, np.inf))
        )
        tuned.append(replace(old, full=full, without_expert=without_expert))
    return tuple(tuned)


def _placement_at(point: int) -> Placement:
    tempered_weight, temperature, ball = _GRID[point].tolist()
    weight = tempered_weight * temperature
    return Placement(expert_weight=weight, temperature=temperature, ball_spacings=ball)


def _with_best_step(placement: Placement, trials: Sequence[Trial]) -> Placement:
    steps, loss = np.array(NEWTON_STEPS)[:, None], np.zeros(len(NEWTON_STEPS))
    whole = replace(placement, newton_step=1.0)
    for trial in trials:
        start_m, end_m = (trial.pipeline.place(trial.ranking, one)[1] for one in (placement, whole))
        loss += np.hypot(*(start_m + steps * (end_m - start_m) - trial.xy_m).T) ** _LOSS_POWER
    return replace(placement, newton_step=NEWTON_STEPS[loss.argmin()])


def _grid_errors_m(trial: Trial) -> Floats:
    ranking, spacing_m = trial.ranking, trial.pipeline.paths.radio_map.spacing_m
    scores = (ranking.cells.match, ranking.cells.prior, ranking.bonus)
    return _centroid_errors_m(ranking.xy_m - trial.xy_m, *scores, _GRID, spacing_m)


@kernel
def _centroid_errors_m(
    offset_m: Floats, match: Floats, prior: Floats, bonus: Floats, grid: Floats, spacing_m: float
) -> Floats:
    """Return the error at each point of the grid. `offset_m` is each candidate minus the truth."""
    error_m, score = np.empty(len(grid)), np.empty(len(match))
    for point in range(len(grid)):
        for cell in range(len(match)):
            score[cell] = grid[point, 0] * bonus[cell] + match[cell] / grid[point, 1] + prior[cell]
        x_m, y_m = local_centroid(offset_m, score, grid[point, 2] * spacing_m)
        error_m[point] = np.hypot(x_m, y_m)
    return error_m
