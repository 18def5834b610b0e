from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import rmstore
from localizer import SceneCaptures
from localizer.scenes.calibration.records import StationDelay
from rmstore.db.backup import restore
from rmstore.errors import ConflictError, InputError
from rmstore.formats.observations.scene_files import write_station_captures
from rmstore.store import Georeference
from rmstore.store.scenes.calibrations import save_calibration
from tests.database import execute, with_parameters
from tests.store.helpers import at_once, count
from tests.store.scene_fixtures import add_station

TABLES = ("rmstore.scene_fixes", "rmstore.scene_fix_parts", "rmstore.beliefs")


def pairs(folder, captures):
    for station in captures.by_station:
        write_station_captures(folder / f"{station}=1.npz", captures, station)
    return [f"{station}={folder}/{station}=1.npz" for station in captures.by_station]


def xy_m(rows):
    return np.array([(row["x_m"], row["y_m"]) for row in rows], float)


def test_the_commands_train_calibrate_fuse_track_and_roll_back(network, yard, cli, tmp_path):
    late = {"delay_s": {"south": 12e-9}}
    assert {row["basis"] for row in cli.rows("scene", "train", "yard")} == {"simulated"}
    labelled = pairs(tmp_path, yard.scattered(120, **late))
    assert "delay of south" in cli("scene", "calibrate", "yard", *labelled).stderr
    delays = network.scene_localizer("yard").calibration.delays
    assert abs(delays["south"].offset_s - delays["west"].offset_s) == pytest.approx(12e-9, abs=3e-9)

    walk = yard.walks(2, 6, **late)
    files = pairs(tmp_path, walk)
    fused, tracked = cli.rows("fuse", *files), cli.rows("track", *files)
    for rows in (fused, tracked):
        assert np.median(np.linalg.norm(xy_m(rows) - walk.true_xy_m, axis=1)) < 0.5
    assert set(fused[0]["contributed"].split(", ")) == {"west@1", "south@1", "east@1"}
    assert (fused[0]["basis"], tracked[-1]["kind"]) == ("measured", "tracked")
    np.testing.assert_array_equal(xy_m(cli.rows("track", *files)), xy_m(tracked))
    assert cli.rows("track", files[0], "--smooth")[2]["kind"] == "smoothed"
    logged = "SELECT count(error_m), (SELECT count(*) FROM fixes) FROM scene_fixes"
    assert network.sql(logged).rows == [(48, 0)]

    cli("scene", "rollback", "yard")
    cli("scene", "rollback", "yard")
    assert "no earlier calibration" in cli.refusal("scene", "rollback", "yard")
    history = cli.rows("history", "--scene", "yard")
    assert [row["scene_calibration_id"] for row in history] == list("12321")
    assert "south@1" in history[0]["made_for"]


def test_files_that_do_not_belong_together_are_refused(network, yard, cli, tmp_path):
    walk = yard.walks(1, 3)
    files = pairs(tmp_path, walk)
    assert "given twice" in cli.refusal("fuse", files[0], files[0])
    assert "STATION=FILE" in cli.refusal("fuse", "west")
    for key, values in (("time_s", walk.time_s + 1), ("device", ["other"])):
        write_station_captures(tmp_path / "east=1.npz", replace(walk, **{key: values}), "east")
        assert f"In row 0, {key} is" in cli.refusal("track", *files)
    network.move_station("east", "elsewhere")
    with pytest.raises(InputError, match="one scene"):
        network.fuse(walk)
    assert network.sql("SELECT * FROM scene_fixes").rows == []


def test_a_promotion_drops_the_delay_and_keeps_the_track(network, yard, stations, scene):
    delays = dict.fromkeys(yard.PLACES, StationDelay(offset_s=0.0, sigma_s=1e-9))
    calibration = replace(scene.calibration, delays=delays)
    save_calibration(network.database, calibration, network.snapshot("yard").values(), "train", "")
    walk = yard.walks(1, 4)
    network.track(walk[:3], live=True)
    add_station(network, yard, stations, "east")
    with pytest.warns(UserWarning, match="not made for the live models of east@2"):
        logged = network.track(walk[3:], live=True)
    assert (logged.fixes[0].track_length, logged.versions["east"]) == (4, 2)
    with pytest.warns(UserWarning, match="east@2"):
        assert network.scene_localizer("yard").calibration.delays.keys() == {"west", "south"}


def test_a_newer_calibration_is_refused(network, yard, scene):
    newer = replace(scene.calibration, format_version=99)
    save_calibration(network.database, newer, network.snapshot("yard").values(), "train", "")
    with pytest.raises(ConflictError, match="newer rmstore"):
        network.fuse(yard.scattered(1))
    network.rollback_scene("yard")
    assert np.isfinite(network.fuse(yard.scattered(1)).fixes[0].radius_m)


def test_a_live_track_goes_on_past_a_late_capture_and_a_restore(
    network, yard, tmp_path, empty_database_url, cli
):
    walk = yard.walks(1, 6)
    whole = network.track(walk).fixes
    network.track(walk[:3], live=True, keep_observations=True)
    assert network.track(walk[1:2], live=True).fixes[0].kind == "fused"
    assert "and 10 fixes" in cli("db", "backup", tmp_path / "backup.zip").stdout
    with rmstore.db.Database(empty_database_url) as database:
        restore(database, tmp_path / "backup.zip")
    assert count(empty_database_url, "rmstore.scene_fixes_default") == 0
    as_service = with_parameters(empty_database_url, options="-c role=rmstore_service")
    with rmstore.connect(as_service) as other:
        rest = other.track(walk[3:], live=True).fixes
    np.testing.assert_allclose(rest.xy_m, whole.xy_m[3:], atol=1e-3)


def test_captures_at_once_each_advance_the_track_or_are_late(network, yard):
    walk = yard.walks(1, 6)
    works = [lambda row=row: network.track(walk[row : row + 1], live=True) for row in range(5)]
    lengths = [one.fixes[0].track_length for one in at_once(*works)]
    advanced = [length for length in lengths if length]
    assert advanced == list(range(1, len(advanced) + 1))
    assert network.track(walk[5:], live=True).fixes[0].track_length == len(advanced) + 1


def test_an_operator_places_labels_erases_and_expires(network, yard, database_url):
    as_operator = with_parameters(database_url, options="-c role=rmstore_operator")
    with rmstore.connect(as_operator) as store:
        logged = store.track(yard.walks(2, 2), live=True)
        place = Georeference(origin_latitude_deg=47.0, origin_longitude_deg=8.0)
        assert store.georeference("yard", place) == 4
        store.report_true_position(int(logged.fix_id[0]), 1000, 0)
        found = "SELECT count(latitude_deg), count(*) FILTER (WHERE error_m > 900) FROM scene_fixes"
        assert store.sql(found).rows == [(4, 1)]
        assert store.erase("phone 0-0") == 2
        assert [count(database_url, table) for table in TABLES] == [2, 6, 1]
        execute(database_url, "SELECT rmstore.add_scene_partitions('2020-01-05')")
        for table in TABLES[:2]:
            move = f"UPDATE {table} SET located_at = '2020-01-05' WHERE fix_id = %s"
            execute(database_url, move, [int(logged.fix_id[2])])
        assert store.expire(datetime.now(UTC) + timedelta(seconds=5)) == 2
        assert [count(database_url, table) for table in TABLES] == [0, 0, 0]


def test_parts_follow_a_station_that_is_renamed_or_removed(network, yard, cli, database_url):
    network.fuse(yard.scattered(2))
    cli("station", "rename", "east", "e=1")
    assert network.sql("SELECT count(*) FROM scene_fix_parts WHERE station = 'e=1'").rows == [(2,)]
    assert "2 logged fixes" in cli.refusal("station", "remove", "e=1", "--yes")
    assert "fused or tracked" in cli("station", "remove", "e=1", "--yes", "--delete-fixes").stdout
    assert [count(database_url, table) for table in TABLES] == [0, 0, 0]


def test_missing_captures_are_logged_and_parts_outlive_a_pruned_version(
    network, yard, stations, cli, tmp_path
):
    walk = yard.walks(1, 4)
    for station, rows in (("west", [0, 2]), ("south", [0, 1]), ("east", [0, 1, 2, 3])):
        walk.by_station[station].csi[rows] = np.nan
    for command in ("fuse", "track"):
        rows = cli.rows(command, *pairs(tmp_path, walk), "--keep-observations")
        assert (rows[0]["status"], rows[0]["x_m"]) == ("invalid", "")
        assert [row["contributed"] for row in rows[:3]] == ["", "west@1", "south@1"]
    for _ in range(2):
        add_station(network, yard, stations, "west")
    network.prune("west@1")
    parts = (
        "SELECT station, version, count(*) FROM scene_fix_parts WHERE has_observation GROUP BY 1, 2"
    )
    assert sorted(network.sql(parts).rows) == [("south", 1, 4), ("west", 1, 4)]


def test_options_supply_what_the_files_lack(network, yard, cli, tmp_path):
    files = pairs(tmp_path, replace(yard.walks(1, 2), device=None))
    assert cli.rows("track", *files, "--set", "device=7")[-1]["device"] == "7"


def test_half_of_a_true_position_gets_a_warning(network, yard):
    whole = yard.scattered(2).by_station["west"]
    captures = SceneCaptures(by_station={"west": whole.with_values(y_m=whole.y_m * np.nan)})
    with pytest.warns(UserWarning, match="only one of x_m and y_m"):
        network.fuse(captures)
