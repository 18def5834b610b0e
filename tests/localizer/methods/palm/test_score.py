import math
from itertools import permutations, product
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import linear_sum_assignment

from localizer.methods.palm.front_end.verifier import VerifiedAtoms
from localizer.methods.palm.matching import score
from localizer.methods.palm.matching.assignment import assign
from localizer.methods.palm.matching.bounds import upper_bounds
from localizer.methods.palm.settings import AxisSettings

SETTINGS = AxisSettings(map_scale=0.2, level_sigma_db=3.0, clutter=0.3)


def random_case(rng, paths, atoms, miss_cap=2.5, *, marginal=True, circular=False):
    case = SimpleNamespace(
        position=rng.uniform(0, 2, paths),
        level_db=rng.uniform(-12, 0, paths),
        detection=rng.uniform(0.05, 0.999, paths),
        atoms=VerifiedAtoms(
            position=rng.uniform(0, 2, atoms),
            power=10 ** rng.uniform(0, 1.2, atoms),
            scale=rng.uniform(0.05, 0.3, atoms),
            significance=rng.uniform(1, 5, atoms),
            reality=rng.uniform(0.05, 1, atoms),
        ),
    )
    table = np.column_stack([case.position, case.level_db, case.detection / (1 - case.detection)])
    max_odds = math.expm1(miss_cap)
    terms = score.Terms(1.0, max_odds, 0.0, 2.0, 2.0 * circular, circular, marginal)
    case.axis = score.Axis(
        np.array([0, paths]), table, score.atom_table(case.atoms, SETTINGS), terms
    )
    return case


def emission(case):
    """[path, atom]: the density of an atom's position and level given a path, from SciPy."""
    atoms = case.atoms
    sigma = np.hypot(atoms.scale, SETTINGS.map_scale)
    sigma_db = np.hypot(10 / math.log(10) / atoms.significance, SETTINGS.level_sigma_db)
    level_db = 10 * np.log10(atoms.power / atoms.power[(atoms.power * atoms.reality).argmax()])
    level = stats.norm(case.level_db[:, None], sigma_db)
    capped = np.maximum(level.pdf(level_db), level.pdf(level.mean()) * math.exp(-score.LEVEL_CAP))
    return (
        stats.t.pdf(atoms.position, score.DEGREES_OF_FREEDOM, case.position[:, None], sigma)
        * capped
    )


def enumerated_score(case, miss_cap):
    """The generative model, summed over all reality vectors, at the best of all matchings."""
    detection = np.minimum(case.detection, 1 - math.exp(-miss_cap))
    density, reality = emission(case), case.atoms.reality
    clutter = SETTINGS.clutter / score.LEVEL_RANGE_DB
    paths, atoms = density.shape
    best = 0.0
    for atom_of in set(permutations([*range(atoms), *[None] * paths], paths)):
        likelihood = 0.0
        for real in product([False, True], repeat=atoms):
            emitted = {
                path: atom for path, atom in enumerate(atom_of) if atom is not None and real[atom]
            }
            term = np.where(real, reality, 1 - reality).prod() * clutter ** (atoms - len(emitted))
            for path, chance in enumerate(detection):
                term *= chance * density[path, emitted[path]] if path in emitted else 1 - chance
            likelihood += term
        best = max(best, likelihood)
    return math.log(best / clutter**atoms)


@pytest.mark.parametrize(("paths", "atoms"), [(1, 1), (1, 3), (3, 1), (3, 3), (4, 2), (3, 4)])
@pytest.mark.parametrize("miss_cap", [1.0, 15.0])
def test_the_score_is_the_enumerated_marginal_likelihood(paths, atoms, miss_cap):
    rng = np.random.default_rng(paths * 10 + atoms)
    for _ in range(6):
        case = random_case(rng, paths, atoms, miss_cap)
        assert score.score_row(case.axis, 0, 0.0)[0] == pytest.approx(
            enumerated_score(case, miss_cap)
        )


def test_a_miss_costs_at_most_the_cap_and_nothing_out_of_view():
    case = random_case(np.random.default_rng(0), 3, 0, miss_cap=0.01)
    assert score.score_row(case.axis, 0, 0.0)[0] == pytest.approx(-0.03)
    assert score.score_row(case.axis, 0, 5.0)[0] == 0


def test_the_surrogate_lies_under_the_marginal_score():
    for seed in range(20):
        exact, surrogate = (
            score.score_row(
                random_case(np.random.default_rng(seed), 4, 5, marginal=form).axis, 0, 0.0
            )[0]
            for form in (True, False)
        )
        assert surrogate < exact


@pytest.mark.parametrize("circular", [False, True])
def test_the_bound_holds_and_is_close_for_a_single_path(circular):
    rng = np.random.default_rng(0)
    for paths in rng.integers(1, 8, 300):
        axis, shift = random_case(rng, paths, 6, circular=circular).axis, rng.normal(0, 0.5, (1, 1))
        bound = upper_bounds(axis, np.zeros(1, np.int64), shift, np.zeros((1, 1))).item()
        slack = bound - score.score_row(axis, 0, shift.item())[0]
        assert 0 <= slack < (0.16 if paths == 1 else math.inf)


def test_assignment_agrees_with_scipy():
    rng = np.random.default_rng(0)
    for trial in range(1500):
        benefit = rng.normal(rng.normal(), 1, rng.integers(0, 10, 2))
        benefit = benefit.round() if trial % 2 else benefit  # Whole numbers tie.
        total, atom_of = assign(benefit)
        gains = benefit.clip(min=0)
        assert total == pytest.approx(gains[linear_sum_assignment(gains, maximize=True)].sum())
        matched = benefit[atom_of >= 0, atom_of[atom_of >= 0]]
        assert total == pytest.approx(matched.sum())
        assert (matched > 0).all()
        assert len(set(atom_of[atom_of >= 0])) == len(matched)
