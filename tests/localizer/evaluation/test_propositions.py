"""The paper's nine propositions, each checked on the product's own code."""

import math
from dataclasses import replace
from itertools import permutations, product

import numpy as np
import pytest
from scipy import stats

from benchmarks.study import delay_laws
from localizer.arrays import offsets_of
from localizer.calibration.conformal import conformal_quantile
from localizer.maps.building import build_map, first_arrivals_s
from localizer.maps.survey import SPEED_OF_LIGHT_M_S, Rays
from localizer.methods.palm.front_end.nnls import whitened_solve
from localizer.methods.palm.matching.assignment import assign
from localizer.methods.palm.matching.clock import polish
from localizer.methods.palm.matching.score import Terms, in_view, pair_benefit
from localizer.methods.palm.refinement import local_centroid
from tests.localizer.methods.palm.observing import anchor_shifts
from tests.scenes import courtyard, grid

CLUTTER = 0.02


def cell_score(detection, reality, density, *, miss_cap=700.0, marginal=True):
    """From d [path], p [atom] and φ [path, atom], by the product's functions."""
    terms = Terms(1.0, math.expm1(miss_cap), 0.0, 1.0, 0.0, False, marginal)
    odds = np.array([in_view(0.5, d / (1 - d), terms)[1] for d in detection])
    ratio = odds[:, None] * density / CLUTTER
    benefit = np.vectorize(pair_benefit)(reality, ratio, marginal)
    return assign(benefit)[0] - np.log1p(odds).sum()


def enumerated_score(detection, reality, density):
    """The generative model itself: the best matching, summed over every reality vector."""
    paths, atoms = density.shape

    def likelihood(atom_of, real):
        value = np.prod(np.where(real, reality, 1 - reality))
        for path, atom in enumerate(atom_of):
            detected = atom is not None and real[atom]
            value *= (
                detection[path] * density[path, atom] / CLUTTER if detected else 1 - detection[path]
            )
        return value

    matchings = set(permutations([*range(atoms), *[None] * paths], paths))
    realities = list(product([False, True], repeat=atoms))
    return math.log(max(sum(likelihood(one, real) for real in realities) for one in matchings))


def random_cell(seed):
    rng = np.random.default_rng(seed)
    residual = rng.uniform(0, 6, 3)[:, None] - rng.uniform(0, 6, 4)
    return (
        rng.uniform(0.2, 0.999, 3),
        rng.uniform(0.05, 0.95, 4),
        stats.t.pdf(residual, 3, scale=0.5),
    )


@pytest.mark.parametrize("seed", range(5))
def test_1_the_score_is_the_exact_marginal_likelihood(seed):
    cell = random_cell(seed)
    assert cell_score(*cell) == pytest.approx(enumerated_score(*cell))


def test_2_the_surrogate_is_a_lower_bound_whose_deficit_grows():
    for reality, ratio in product([0.05, 0.5, 0.95], [1e-3, 0.5, 2.0, 1e3]):
        assert pair_benefit(reality, ratio, True) > pair_benefit(reality, ratio, False)
    assert pair_benefit(0.3, 1.0, True) == pytest.approx(pair_benefit(0.3, 1.0, False))
    gap = pair_benefit(0.3, 1e9, False) - pair_benefit(0.3, 1e9, True)
    assert gap == pytest.approx(-0.7 * math.log(1e9) - math.log(0.3))


def test_2_the_surrogate_ranks_a_sparse_impostor_above_a_rich_true_cell():
    def score(paths, marginal):
        density = np.eye(6)[:paths] * 0.5 + 1e-12
        return cell_score(np.full(paths, 0.99), np.full(6, 0.5), density, marginal=marginal)

    deficit = [score(paths, True) - score(paths, False) for paths in (1, 3, 6)]
    assert deficit == pytest.approx(deficit[0] * np.array([1, 3, 6]))
    assert score(6, True) > score(1, True)
    assert score(6, False) < score(1, False)


def test_3_absolute_delays_have_a_gradient_of_one_over_c():
    step_m = 1e-3
    rays = courtyard(xy_m=np.array([[0, 0], [step_m, 0], [0, step_m]]) + np.array([30, 4])).rays
    here_s, *moved_s = rays.delay_s.reshape(3, -1)
    horizontal = np.linalg.norm((moved_s - here_s) / step_m, axis=0) * SPEED_OF_LIGHT_M_S
    vertical = np.cos(np.radians(rays.aoa_zenith_deg[: len(here_s)]))
    np.testing.assert_allclose(np.hypot(horizontal, vertical), 1, atol=1e-4)


def test_3_the_measurement_of_the_law_tells_a_world_that_breaks_it():
    def share(survey):
        measured = delay_laws.measure(build_map(survey), np.random.default_rng(0))
        return measured["ray_share_within_law"]

    survey = courtyard()
    assert share(survey) == 1
    assert share(replace(survey, rays=replace(survey.rays, delay_s=2 * survey.rays.delay_s))) < 0.5


def relative_delays_s(rays, visible):
    """[receiver, ray] after the product's first arrival, when only the `visible` rays are heard."""
    columns = {name: column[visible.ravel()] for name, column in rays.columns().items()}
    heard = Rays(offsets=offsets_of(visible.sum(axis=1)), **columns)
    return rays.delay_s.reshape(visible.shape) - first_arrivals_s(heard)[:, None]


def test_4_relative_delays_bend_where_the_first_arrival_switches_and_jump_at_a_shadow():
    step_m, y_m = 0.25, np.arange(5, 40, 0.25)
    rays = courtyard(xy_m=np.column_stack([np.full(len(y_m), 30), y_m])).rays
    limit_s = 2 * step_m / SPEED_OF_LIGHT_M_S
    visible = np.ones((len(y_m), 5), bool)
    visible[:, 0] = False
    reflected_s = relative_delays_s(rays, visible)[:, 1:]
    assert len(set(reflected_s.argmin(axis=1))) == 2
    assert limit_s / 2 < abs(np.diff(reflected_s, axis=0)).max() <= limit_s

    visible[:60, 0] = True
    shadowed_s = relative_delays_s(rays, visible)[:, 1:]
    gap_s = shadowed_s[59].min()
    assert gap_s > 20 * limit_s
    np.testing.assert_allclose(shadowed_s[60] - shadowed_s[59], -gap_s, atol=limit_s)


@pytest.mark.parametrize("origin", [0, 1])
def test_5_the_clock_hypotheses_hold_the_bias_if_the_anchor_is_a_top_two_path(origin):
    path_delay, shift, error = np.array([12.0, 31.0, 5.0]), 7.3, 0.04
    atom_delay = np.array([50.0, path_delay[origin] - shift + error, 2.0])
    # The loudest atom is clutter, and the verifier knows it.
    shifts = anchor_shifts(atom_delay, np.array([2.0, 1, 0.3]), np.array([0.1, 0.9, 1]), path_delay)
    assert abs(np.array(shifts) - shift).min() <= error + 1e-12


@pytest.mark.parametrize("pairs", [4, 16, 64])
def test_5_the_polished_bias_converges_as_one_over_root_n(pairs):
    rng, sigma, left_over = np.random.default_rng(pairs), 0.5, 0.2
    polished = [
        polish(rng.normal(left_over, sigma, pairs), np.full(pairs, sigma)) for _ in range(800)
    ]
    error = np.sqrt(np.mean((np.array(polished) - left_over) ** 2))
    assert error == pytest.approx(sigma / pairs**0.5, rel=0.12)


@pytest.mark.parametrize("seed", range(3))
def test_6_the_capped_score_is_exact_under_clipped_detection(seed):
    detection, reality, density = random_cell(seed)
    detection[0] = 0.9999
    clipped = np.minimum(detection, 1 - math.exp(-1.5))
    capped = cell_score(detection, reality, density, miss_cap=1.5)
    assert capped == pytest.approx(enumerated_score(clipped, reality, density))


@pytest.mark.parametrize("misses", [1, 3])
def test_6_a_path_that_was_not_recovered_costs_at_most_the_cap(misses):
    def cost(**cap):
        detection, reality, density = random_cell(0)
        more = np.r_[detection, np.full(misses, 1 - 1e-6)]
        unseen = np.vstack([density, np.zeros((misses, 4))])
        return cell_score(detection, reality, density, **cap) - cell_score(
            more, reality, unseen, **cap
        )

    assert cost(miss_cap=1.5) == pytest.approx(1.5 * misses)
    assert cost() > 13 * misses


def test_7_the_calibrated_centroid_has_the_least_squared_error():
    rng, xy_m, sigma_m, temperature = np.random.default_rng(0), grid(5, 5), 1.2, 2.0
    truth_m = xy_m[rng.integers(len(xy_m), size=3000)]
    seen_m = truth_m + rng.normal(0, sigma_m, truth_m.shape)
    scores = -temperature * ((seen_m[:, None] - xy_m) ** 2).sum(axis=2) / (2 * sigma_m**2)

    def squared_error(estimates_m):
        return ((estimates_m - truth_m) ** 2).sum(axis=1).mean()

    def centroids(at):
        return np.array([local_centroid(xy_m, score / at, 10.0) for score in scores])

    rivals = [xy_m[scores.argmax(axis=1)], centroids(temperature / 2), centroids(temperature * 2)]
    assert squared_error(centroids(temperature)) < min(map(squared_error, rivals))


def test_7_the_ball_keeps_the_centroid_from_falling_between_two_modes():
    xy_m, score = np.array([[0.0, 0], [1, 0], [40, 0]]), np.array([0.0, 0, -0.01])
    assert local_centroid(xy_m, score, 3.0) == pytest.approx([0.5, 0])


def test_8_whitening_gives_the_unbiased_estimate_of_least_variance():
    rng, snapshots, amplitude = np.random.default_rng(0), 64, np.array([300.0, 12.0, 1.0])
    delay = np.arange(-8, 24) / 2
    columns = np.array([np.sinc(delay) ** 2, np.sinc(delay - 1.3) ** 2, np.ones(len(delay))])
    mean = amplitude @ columns
    deviation = mean / snapshots**0.5
    profiles = mean * rng.gamma(snapshots, 1 / snapshots, (1500, len(delay)))

    def solved(exponent):
        return np.array([whitened_solve(columns, one, deviation**exponent) for one in profiles])

    whitened, least_variance = (
        solved(1.0),
        np.diag(np.linalg.inv(columns / deviation**2 @ columns.T)),
    )
    np.testing.assert_allclose(whitened.mean(axis=0), amplitude, rtol=0.02)
    np.testing.assert_allclose(whitened.var(axis=0), least_variance, rtol=0.12)
    for exponent in (0.0, 0.5, 2.0):
        assert whitened[:, 1].var() < solved(exponent)[:, 1].var()


@pytest.mark.parametrize(
    ("scores", "alpha"), [(9, 0.1), (19, 0.1), (30, 0.25), (100, 0.05), (5, 0.1)]
)
def test_9_the_conformal_radius_covers_as_asked_and_barely_more(scores, alpha):
    """Under exchangeability each of the n + 1 errors is the test error equally often."""
    error_m = np.random.default_rng(0).pareto(0.7, scores + 1)
    covered = [e <= conformal_quantile(np.delete(error_m, i), alpha) for i, e in enumerate(error_m)]
    assert 1 - alpha <= np.mean(covered) < 1 - alpha + 1 / (scores + 1)
