from dataclasses import replace

import numpy as np
import pytest

from localizer import (
    Belief,
    InputError,
    Localizer,
    NotTrainedError,
    SceneCaptures,
    SceneLocalizer,
    Sounder,
)
from tests.panels import capture, devices, error_m


def changed(captures, station, **values):
    batch = captures.by_station[station].with_values(**values)
    return replace(captures, by_station={**captures.by_station, station: batch})


def only(captures, *stations):
    return replace(captures, by_station={name: captures.by_station[name] for name in stations})


def test_a_second_station_cancels_the_clock(yard, scene):
    captures = yard.scattered(80)
    alone, fused = scene.fuse(only(captures, "west")), scene.fuse(captures)
    assert np.median(error_m(alone, captures)) > 3
    assert np.median(error_m(fused, captures)) < 0.3
    for fixes in (alone, fused):
        assert np.mean(error_m(fixes, captures) <= fixes.radius_m) >= 0.8
    assert np.median(fused.radius_m) < 0.2 * np.median(alone.radius_m)
    assert np.mean([len(fix.stations_that("contributed")) == 3 for fix in fused]) > 0.95
    bias_s = np.array([fix.clock_bias_s for fix in fused])
    assert np.median(abs(bias_s - captures.by_station["west"].trigger_s)) < 4e-9


def test_one_station_gives_about_the_fix_that_locate_gives(yard, scene):
    captures = only(yard.scattered(30), "west")
    located = scene.stations["west"].locate_all(captures.by_station["west"])
    assert np.median(np.linalg.norm(scene.fuse(captures).xy_m - located.xy_m, axis=1)) < 0.7


def test_stations_without_a_clock_still_cross_their_bearings(yard, scene):
    captures = yard.scattered(20)
    for station in yard.PLACES:
        captures = changed(captures, station, trigger_s=np.full(20, np.nan))
    fixes = scene.fuse(captures)
    assert np.median(error_m(fixes, captures)) < 0.4
    assert np.isnan(fixes[0].clock_bias_s)


@pytest.mark.parametrize(
    "fault", [{"turned_deg": {"south": 12}}, {"delay_s": {"south": 150e-9}}], ids=str
)
def test_a_wrong_station_is_outvoted_and_named(yard, scene, fault):
    captures = yard.scattered(30, **fault)
    fixes = scene.fuse(captures)
    assert np.median(error_m(fixes, captures)) < 1.2
    assert np.mean([fix.stations_that("disagreed") == ("south",) for fix in fixes]) > 0.7


def test_a_station_that_is_not_mapped_there_cannot_veto(yard, scene):
    xy_m = np.column_stack([np.full(10, 21.5), np.linspace(-3, 14, 10)])
    fixes = scene.fuse(captures := yard.captures(xy_m, np.zeros(10)))
    assert np.median(error_m(fixes, captures)) < 0.4


def test_silent_missing_and_broken_captures(yard, scene):
    captures = yard.scattered(4)
    noise = np.complex64(np.random.default_rng(0).normal(size=(1, 8, 64, 2)) @ [1, 1j])
    west, south, east = (captures.by_station[name].csi for name in yard.PLACES)
    west[0], south[0] = noise, np.nan
    west[1], south[1], east[1] = np.nan, np.nan, np.nan
    west[2], south[2], east[2] = np.inf, np.nan, np.nan
    west[3], south[3], east[3] = noise, noise[:, ::-1], 0
    fixes = scene.fuse(captures)
    assert [fix.status for fix in fixes] == ["ok", "invalid", "invalid", "no_signal"]
    assert [{part.station: part.role for part in fix.parts} for fix in fixes] == [
        {"west": "silent", "east": "contributed"},
        {},
        {"west": "invalid"},
        {"west": "silent", "south": "silent", "east": "invalid"},
    ]
    assert ["No station" in fixes[1].reason, "unusable" in fixes[2].reason] == [True, True]
    assert np.isfinite(fixes.radius_m).tolist() == [True, False, False, True]


def test_tracking_beats_fusing_and_smoothing_beats_tracking(yard, scene):
    captures = yard.walks(8)
    for used in (captures, only(captures, "west")):
        (tracked, _), (smoothed, _) = (scene.track(used, smooth=smooth) for smooth in (False, True))
        errors_m = [error_m(one, used).mean() for one in (scene.fuse(used), tracked, smoothed)]
        assert errors_m == sorted(errors_m, reverse=True)
        assert np.mean(error_m(tracked, used) <= tracked.radius_m) >= 0.75
    assert (tracked[15].kind, tracked[15].track_length, smoothed[0].kind) == (
        "tracked",
        16,
        "smoothed",
    )


@pytest.mark.parametrize("speed_m_s", [0, 1.4, 6])
def test_the_velocity_is_found(yard, scene, speed_m_s):
    captures = yard.walks(2, speed_m_s=speed_m_s or 1e-3)
    fixes, _ = scene.track(captures)
    speeds = [
        np.hypot(fix.velocity_x_m_s, fix.velocity_y_m_s) for fix in fixes if fix.track_length > 6
    ]
    assert np.median(speeds) == pytest.approx(speed_m_s, rel=0.2, abs=0.15)
    assert np.median(error_m(fixes, captures)) < 0.3


def test_a_car_at_20_m_s_is_followed_as_the_serving_stations_change(yard, scene):
    time_s = np.arange(9) * 0.1
    xy_m = np.column_stack([28 + 20 * time_s, np.full(9, 5.0)])
    captures = yard.captures(xy_m, np.full(9, 60e-9), time_s=time_s, device="car")
    captures.by_station["east"].csi[:4] = captures.by_station["west"].csi[4:] = np.nan
    fixes, _ = scene.track(captures)
    assert error_m(fixes, captures).max() < 1.5
    assert fixes[8].velocity_x_m_s == pytest.approx(20, abs=2.5)


def test_a_later_row_never_changes_an_earlier_fix_unless_smoothing(yard, scene):
    captures = yard.walks(2, steps=8)
    other = yard.walks(2, steps=8, seed=1).by_station["west"].csi
    csi = np.where(
        (np.arange(16) % 8 >= 5)[:, None, None, None], other, captures.by_station["west"].csi
    )
    for smooth in (False, True):
        before, after = (
            scene.track(one, smooth=smooth)[0]
            for one in (captures, changed(captures, "west", csi=csi))
        )
        is_same = [one == two for one, two in zip(before, after, strict=True)]
        assert is_same == ([False] * 16 if smooth else ([True] * 5 + [False] * 3) * 2)


def test_rows_may_be_mixed_and_a_stored_belief_goes_on_exactly(yard, scene):
    captures, order = yard.walks(2, steps=6), np.random.default_rng(0).permutation(12)
    expected = list(scene.track(captures, threads=1)[0])
    assert list(scene.track(captures[order], threads=2)[0]) == [expected[row] for row in order]
    beliefs = {}
    for row in range(6):
        fixes, beliefs = scene.track(captures[np.array([row])], beliefs)
        beliefs = {name: Belief.from_arrays(one.to_arrays()) for name, one in beliefs.items()}
        assert fixes[0] == expected[row]


def test_a_late_capture_is_fused_and_leaves_the_belief(yard, scene):
    captures = yard.walks(1, steps=6)
    _, beliefs = scene.track(captures[np.r_[0, 1, 2, 4, 5]])
    (late,), after = scene.track(captures[np.array([3])], beliefs)
    assert (late.kind, late.status, "older" in late.reason) == ("fused", "ok", True)
    assert after["phone 0-0"] is beliefs["phone 0-0"]


def test_a_track_recovers_from_a_jump_and_starts_afresh_after_a_gap(yard, scene):
    xy_m = np.repeat([[30, -2], [44, 13], [30, 12]], 5, axis=0) + np.arange(15)[:, None] * 0.01
    time_s = np.arange(15) * 0.5 + 300 * (np.arange(15) >= 10)
    captures = yard.captures(xy_m, np.zeros(15), time_s=time_s, device="lift")
    fixes, _ = scene.track(captures)
    assert error_m(fixes, captures)[7:].max() < 1
    assert [fix.track_length for fix in fixes] == [*range(1, 11), *range(1, 6)]


def test_without_a_calibration_the_radius_is_infinite_and_says_why(yard, stations):
    (fix,) = SceneLocalizer(stations).fuse(yard.scattered(1))
    assert (fix.radius_m, fix.status, "Train the scene" in fix.reason) == (np.inf, "ok", True)


def test_refusals(yard, scene):
    captures = yard.scattered(2)
    west = captures.by_station["west"]
    with pytest.raises(InputError, match="numbers of rows"):
        SceneCaptures(by_station={"west": west, "east": west[:1]})
    with pytest.raises(InputError, match="need CSI"):
        SceneCaptures(by_station={"west": capture(devices(1), Sounder())})
    with pytest.raises(InputError, match="north is not one of the scene's stations"):
        scene.fuse(SceneCaptures(by_station={"north": west}))
    with pytest.raises(NotTrainedError, match="west: This map is not trained"):
        scene.fuse(SceneCaptures(by_station={"west": capture(devices(1))}))
    with pytest.raises(InputError, match="needs time_s and device"):
        scene.track(captures)
    with pytest.raises(InputError, match="Row 1 has no device, or no finite time_s"):
        scene.track(replace(captures, time_s=[0, np.nan], device="a"))
    (trained,) = scene.stations["west"].trained
    first = replace(trained, model=replace(trained.model, settings={}, format_version=1))
    with pytest.raises(NotTrainedError, match="first engine"):
        SceneLocalizer({"west": Localizer(yard.radio_map("west"), [first])}).fuse(
            only(captures, "west")
        )
