from dataclasses import replace

import numpy as np
import pytest

from localizer import (
    InputError,
    Localizer,
    SceneCaptures,
    Sounder,
    build_map,
    learn,
    recalibrate,
    recalibrate_scene,
)
from localizer.arrays import padded
from localizer.calibration.labelled import was_learned_from
from localizer.evaluation.protocol import evaluate_captures
from tests.drive_test import CORNER, DIRECT, EAST, NORTH, SOUTH, WALL_SHIFT_M, drive, without
from tests.panels import error_m
from tests.scenes import courtyard, grid


def visited_cells(radio_map):
    return radio_map.take((abs(radio_map.xy_m - (30, 4)) < (7, 6)).all(axis=1))


def nearest_rays(radio_map, path, wall_shift_m=WALL_SHIFT_M):
    """For each cell, the columns of its ray that is most like this true path, less that path's."""
    true = courtyard(xy_m=radio_map.xy_m, wall_shift_m=wall_shift_m).rays.columns()
    rays = radio_map.rays
    off = {
        name: padded(rays.offsets, values, np.inf) - true[name][path::5, None]
        for name, values in rays.columns().items()
    }
    best = ((off["delay_s"] / 5e-9) ** 2 + (off["aod_azimuth_deg"] / 3) ** 2).argmin(axis=1)
    return {name: values[np.arange(len(best)), best] for name, values in off.items()}


def errors_of(learning, captures):
    fixes = Localizer(learning.radio_map, [learning.trained]).locate_all(captures)
    return error_m(fixes, captures), fixes


@pytest.mark.parametrize("path", [SOUTH, CORNER])
def test_reflections_move_to_where_the_walls_really_are(traced_map, learning, path):
    before, after = (
        nearest_rays(visited_cells(one), path) for one in (traced_map, learning.radio_map)
    )
    assert np.median(abs(before["delay_s"])) > 4e-9
    assert np.median(abs(after["delay_s"])) < 0.7e-9
    if path == SOUTH:
        assert np.median(abs(before["aod_azimuth_deg"])) > 1.5
        assert np.median(abs(after["aod_azimuth_deg"])) < 0.5


def test_the_line_of_sight_stays(learning):
    off = nearest_rays(visited_cells(learning.radio_map), DIRECT)
    assert np.median(abs(off["delay_s"])) < 0.7e-9
    assert np.median(abs(off["aod_azimuth_deg"])) < 0.3


def faded_db(radio_map, path):
    gone, direct = (nearest_rays(visited_cells(radio_map), one, 0.0) for one in (path, DIRECT))
    return np.median(direct["power_db"] - gone["power_db"])


def test_a_path_that_never_arrives_fades_until_it_would_not_be_heard(
    traced_map, traced_model, learning
):
    assert faded_db(learning.radio_map, NORTH) > 5  # It was faint to begin with.
    captures = drive(120, world=lambda xy_m: without(courtyard(xy_m=xy_m), SOUTH))
    assert faded_db(learn(traced_map, traced_model, [captures]).radio_map, SOUTH) > 13


def test_a_path_that_keeps_appearing_is_added_with_the_side_that_it_comes_from(learning):
    off = nearest_rays(visited_cells(learning.radio_map), EAST)
    assert np.mean(abs(off["delay_s"]) < 2e-9) > 0.8
    assert np.median(abs(off["aod_azimuth_deg"])) < 1
    assert np.median(abs(off["aoa_azimuth_deg"])) < 15
    assert np.median(abs(off["power_db"])) < 4
    cells_in_reach = np.count_nonzero(learning.radio_map.xy_m[:, 0] < 45)
    assert learning.added_rays < 1.5 * cells_in_reach


def test_far_from_every_capture_the_map_stays_as_traced_and_untrusted(traced_map, learning):
    is_far = traced_map.xy_m[:, 0] > 56
    before, after = traced_map.take(is_far), learning.radio_map.take(is_far)
    assert len(after) > 100
    for name, values in before.rays.columns().items():
        np.testing.assert_array_equal(getattr(after.rays, name), values)
    assert not after.learned.trust.any()
    near = visited_cells(learning.radio_map)
    assert np.median(near.learned.trust[near.rays.offsets[:-1]]) > 0.8
    assert learning.trained.model.settings["learned_delay_share"] < 0.3


def test_new_devices_are_located_better_and_their_circles_hold(learning):
    assert learning.has_helped
    assert np.median(learning.after_m) < 0.5 * np.median(learning.before_m)
    errors_m, fixes = errors_of(learning, drive(150, seed=1))
    assert np.median(errors_m) < 0.5 * np.median(learning.before_m)
    assert 0.8 <= np.mean(errors_m <= fixes.radius_m) <= 0.99
    assert set(fixes.basis) == {"measured"}


def test_the_radius_rests_only_on_positions_that_learning_never_saw(learning):
    is_learned = was_learned_from(learning.radio_map, drive(280).true_xy_m)
    measured = [one for one in learning.trained.calibration.sets if one.basis == "measured"]
    assert sum(len(one.score) for one in measured) == np.count_nonzero(~is_learned)
    assert 70 <= len(learning.after_m) <= np.count_nonzero(~is_learned) < 80


def test_gps_labels_with_gross_errors_and_an_uncalibrated_station(
    traced_map, traced_model, learning
):
    captures, rng = drive(280), np.random.default_rng(0)
    xy_m = captures.true_xy_m + rng.normal(0, 1.0, (280, 2))
    xy_m[::20] = rng.permutation(xy_m[::20])
    phases = np.exp(2j * np.pi * rng.random((16, 1)))

    def as_received(one):
        return replace(one, csi=one.csi * phases, trigger_s=one.trigger_s + 60e-9)

    rough = replace(as_received(captures), x_m=xy_m[:, 0], y_m=xy_m[:, 1])
    found = learn(traced_map, traced_model, [rough], position_sigma_m=1.0)
    errors_m, _ = errors_of(found, as_received(drive(100, seed=1)))
    assert np.median(errors_m) < 0.5 * np.median(learning.before_m)
    assert found.trained.calibration.correction.delay_offset_s == pytest.approx(60e-9, abs=30e-9)


def test_a_bare_survey_at_two_heights_learns_from_captures_without_a_clock(traced_model):
    survey = without(courtyard(xy_m=np.repeat(grid(15, 13, 1.5), 2, axis=0)), EAST)
    survey.position_m[::2, 2] += 0.5
    survey.rays.aoa_azimuth_deg[:] = survey.rays.aoa_zenith_deg[:] = np.nan
    radio_map = build_map(replace(survey, station_position_m=None))
    captures = drive(160)
    captures.csi[:3] = np.nan
    unsynchronized = replace(captures, trigger_s=np.nan)
    with pytest.warns(UserWarning, match="Left out 3"):
        found = learn(radio_map, traced_model, [unsynchronized[:100], unsynchronized[100:]])
    assert found.has_helped
    assert np.median(found.after_m) < 0.6 * np.median(found.before_m)


def test_a_learned_map_learns_again_and_remembers_both_drives(learning):
    again = learn(learning.radio_map, learning.trained, [drive(80, seed=2)])
    first, both = learning.radio_map.learned, again.radio_map.learned
    assert was_learned_from(again.radio_map, first.xy_m).all()
    assert len(both.xy_m) == len(first.xy_m) + 80 - len(again.after_m)
    assert both.trust.sum() > first.trust.sum()
    assert np.median(again.after_m) < 1.3 * np.median(again.before_m)


def test_a_map_that_is_right_is_left_nearly_alone(traced_map, traced_model):
    def as_traced(xy_m):
        return without(courtyard(xy_m=xy_m), EAST)

    found = learn(traced_map, traced_model, [drive(120, world=as_traced)])
    off = nearest_rays(visited_cells(found.radio_map), SOUTH, 0.0)
    assert np.median(abs(off["delay_s"])) < 0.3e-9
    assert found.added_rays < 10
    assert np.median(found.after_m) < 1.2 * np.median(found.before_m)


def test_later_calibrations_and_evaluations_skip_what_the_map_has_learned(learning):
    radio_map, captures = learning.radio_map, drive(280)
    is_learned = was_learned_from(radio_map, captures.true_xy_m)
    fresh = np.count_nonzero(~is_learned)
    with pytest.warns(UserWarning, match=f"learned from {280 - fresh} of the captures"):
        again = recalibrate(radio_map, learning.trained, [captures])
    scored = sum(len(one.score) for one in again.calibration.sets if one.basis == "measured")
    assert scored == fresh - round(fresh / 2)
    with pytest.raises(InputError, match="all of them"):
        recalibrate(radio_map, learning.trained, [captures[is_learned]])

    with pytest.warns(UserWarning, match="left out|rests on captures"):
        evaluation = evaluate_captures(
            radio_map, captures, [learning.trained], methods=["likelihood"]
        )
    assert sum(one.queries for one in evaluation.results if one.method == "likelihood") == fresh

    stations = {"yard": Localizer(radio_map, [learning.trained])}
    (fused,) = recalibrate_scene(stations, SceneCaptures(by_station={"yard": captures})).sets
    assert len(fused.score) == fresh


def test_what_cannot_be_learned_from_is_refused(traced_map, traced_model, learning):
    captures = drive(60)
    with pytest.raises(InputError, match="at least 40"):
        learn(traced_map, traced_model, [captures[:30]])
    with pytest.raises(InputError, match="standard deviation"):
        learn(traced_map, traced_model, [captures], position_sigma_m=float("nan"))
    with pytest.raises(InputError, match="Learning needs CSI"):
        learn(traced_map, replace(traced_model, sounder=Sounder()), [captures])
    noise = np.random.default_rng(0).normal(size=(*captures.csi.shape, 2)) @ [1, 1j]
    with pytest.raises(InputError, match="hears a signal in only"):
        learn(traced_map, traced_model, [replace(captures, csi=noise)])
    known = drive(280)
    known = known[was_learned_from(learning.radio_map, known.true_xy_m)]
    with pytest.warns(UserWarning, match="already"), pytest.raises(InputError, match="0 positions"):
        learn(learning.radio_map, learning.trained, [known])
