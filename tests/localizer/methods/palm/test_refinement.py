from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax

from localizer.methods.palm import Palm
from localizer.methods.palm.fitting.placement import Trial, tune_placement
from localizer.methods.palm.refinement import gauss_newton_step, local_centroid
from localizer.methods.palm.settings import Tuned
from localizer.radio.sounder import Condition
from tests.localizer.methods.palm.observing import PAPER, observed


def test_the_centroid_is_the_softmax_mean_of_the_best_mode_alone():
    xy_m = np.array([[0.0, 0], [1, 0], [0, 2], [50, 50]])
    score = np.array([1003.0, 1002, 1001, 1002.9])
    expected = softmax(score[:3] / 2) @ xy_m[:3]
    np.testing.assert_allclose(local_centroid(xy_m, score / 2, 5.0), expected)


def test_one_newton_step_from_the_nearest_cell_moves_towards_the_truth(yard, between, model):
    pipeline = Palm(yard, PAPER, model).pipeline
    observations = observed(between, snr_db=30, snapshots=32)
    before_m, after_m = [], []
    for reading, truth_m in zip(pipeline.read(observations), observations.true_xy_m, strict=True):
        query, offset_m = pipeline.matcher.query(*reading[:3]), pipeline.paths.xy_m - truth_m
        row = np.hypot(*offset_m.T).argmin()
        step_m = gauss_newton_step(pipeline.paths, query, row, 0.0, pipeline.paths.xy_m[row])
        before_m.append(np.hypot(*offset_m[row]))
        after_m.append(np.hypot(*(offset_m[row] + step_m)))
    assert np.mean(after_m) < 0.6 * np.mean(before_m)


@pytest.mark.parametrize("helps", [True, False])
def test_the_experts_weight_reaches_zero_where_it_misleads(yard, between, model, helps):
    pipeline, observations = Palm(yard, PAPER, model).pipeline, observed(between)
    trials = []
    for reading, truth_m in zip(pipeline.read(observations), observations.true_xy_m, strict=True):
        ranking = pipeline.rank(reading)
        favoured_m = truth_m if helps else truth_m + np.array([5, 0])
        bonus = -np.hypot(*(ranking.xy_m - favoured_m).T)
        trials.append(Trial(pipeline, ranking._replace(bonus=bonus), Condition(), truth_m))
    near = Tuned(condition=Condition())
    far = replace(near, condition=Condition(snr_db=0))
    tuned, untouched = tune_placement(trials, [near, far], least_trials=20)
    assert (tuned.full.expert_weight > 0) == helps
    assert tuned.without_expert.expert_weight == 0
    assert untouched == far
