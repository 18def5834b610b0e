import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from localizer import BuildSettings, InputError, Rays, Survey, build_map
from localizer.maps.gradients import fit_gradients
from localizer.maps.holdout import hidden_folds, split_cells
from localizer.maps.survey import RAY_COLUMNS, SPEED_OF_LIGHT_M_S
from tests.scenes import courtyard, grid


def survey_of(*receivers):
    """Each receiver is a list of (delay in ns, power in dB, azimuth in degrees)."""
    delay_ns, power_db, azimuth_deg = np.array([ray for rays in receivers for ray in rays]).T
    columns = dict.fromkeys(RAY_COLUMNS, np.full(len(delay_ns), np.nan)) | {
        "delay_s": delay_ns * 1e-9,
        "power_db": power_db,
        "aod_azimuth_deg": azimuth_deg,
        "aod_zenith_deg": np.full(len(delay_ns), 90),
    }
    offsets = np.cumsum([0, *map(len, receivers)])
    position_m = np.array([(n, 0, 0) for n in range(len(receivers))])
    return Survey(position_m=position_m, rays=Rays(offsets=offsets, **columns))


def test_rays_are_cut_aligned_and_merged_by_power():
    rays = [(50, -125, 0), (100, -100, 0), (200, -90, 30), (202, -93.0103, 30), (200, -96, -30)]
    radio_map = build_map(survey_of(rays))
    assert radio_map.first_arrival_s[0] == pytest.approx(100e-9)
    assert radio_map.gain_db[0] == -90
    assert radio_map.atoms.delay_s * 1e9 == pytest.approx([100 + 2 / 3, 100, 0], abs=1e-3)
    assert radio_map.atoms.u == pytest.approx([0.5, -0.5, 0], abs=1e-6)
    assert radio_map.atoms.power == pytest.approx(np.array([1.5, 10**-0.6, 0.1]) / 1.5, rel=1e-4)
    assert len(radio_map.rays.delay_s) == len(rays)


def test_truncation_keeps_the_strongest_atoms():
    rays = [(100 + 20 * n, -100 + n, 0) for n in range(6)]
    atoms = build_map(survey_of(rays), settings=BuildSettings(max_atoms=2)).atoms
    assert atoms.delay_s * 1e9 == pytest.approx([100, 80])


def test_u_is_taken_from_the_boresight():
    atoms = build_map(survey_of([(100, -90, 100)]), boresight_deg=70).atoms
    assert atoms.u == pytest.approx([0.5])


def test_receivers_with_only_leaked_rays_or_none_make_no_cell():
    assert build_map(survey_of([(9, -171, 0)], [], [(9, -169, 0)])).xy_m.tolist() == [[2, 0]]
    with pytest.raises(InputError, match="None of the 1 receivers"):
        build_map(survey_of([(9, -171, 0)]))


@pytest.mark.parametrize("ray", [(np.nan, -90, 0), (-1, -90, 0), (9, np.inf, 0), (9, -90, np.nan)])
def test_unusable_numbers_name_their_receiver(ray):
    with pytest.raises(InputError, match="Receiver 1 has a ray"):
        build_map(survey_of([(9, -90, 0)], [ray]))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.permutations(range(6)))
def test_the_order_of_rays_does_not_matter(order):
    rays = [
        (100, -90, 0),
        (101, -91, 1),
        (103, -90.5, 1),
        (150, -99, 9),
        (151, -99, 9),
        (90, -130, 0),
    ]
    expected, shuffled = (build_map(survey_of(one)) for one in (rays, [rays[n] for n in order]))
    for name in ("delay_s", "u", "power"):
        assert np.array_equal(getattr(shuffled.atoms, name), getattr(expected.atoms, name))


@pytest.mark.parametrize("with_arrival_angles", [True, False])
def test_track_gradients_match_finite_differences(with_arrival_angles):
    survey, step_m = courtyard(8, 8), 1e-2
    if not with_arrival_angles:
        survey.rays.aoa_azimuth_deg[:] = np.nan
    radio_map = build_map(survey)
    gradients = fit_gradients(radio_map, radio_map.atoms)
    cell = 3 * 8 + 4
    atoms = slice(*radio_map.atoms.offsets[cell : cell + 2])
    here = radio_map.take(np.array([cell]))
    for axis, step in enumerate(step_m * np.eye(2)):
        there = build_map(courtyard(xy_m=here.xy_m + step))
        later_s = there.rays.delay_s - here.rays.delay_s
        assert gradients.delay_s_per_m[atoms, axis] * SPEED_OF_LIGHT_M_S == pytest.approx(
            later_s / step_m * SPEED_OF_LIGHT_M_S, abs=0.02
        )
        turned = (there.atoms.u - here.atoms.u) / step_m
        assert gradients.u_per_m[atoms, axis] == pytest.approx(turned, abs=1e-3)


def test_held_out_cells_are_disjoint_and_really_leave_the_map(radio_map):
    split = split_cells(radio_map)
    every = np.concatenate([split.training, split.tuning, split.conformal])
    assert sorted(every) == list(range(len(radio_map)))
    hidden = []
    for cells, rest in hidden_folds(radio_map, split.conformal):
        nearest_m = np.linalg.norm(radio_map.xy_m[cells, None] - rest.xy_m, axis=2).min(axis=1)
        assert nearest_m == pytest.approx(1.4)
        hidden += list(cells)
    assert sorted(hidden) == sorted(split.conformal)


def test_the_split_never_changes_since_stored_models_rely_on_it():
    split = split_cells(build_map(courtyard(xy_m=grid(5, 2))))
    assert (split.conformal.tolist(), split.tuning.tolist()) == ([2, 8, 4], [9, 1])


def test_a_map_of_a_few_cells_cannot_be_split():
    with pytest.raises(InputError, match="too few to hold any out"):
        split_cells(build_map(courtyard(xy_m=grid(2, 2))))
