"""Databases that earlier releases left behind. scripts/record_database.py adds the next one."""

import math
from pathlib import Path

import pytest

import rmstore
from localizer import SceneCaptures
from localizer.methods.engines import METHODS
from rmstore.db import schema
from rmstore.store.log.kept_observations import unpack_observations

RELEASED = sorted(Path(__file__).with_name("released").glob("*.zip"))
RECORDED = """
    SELECT name AS station, observation, method, alpha, x_m, y_m, radius_m, status, basis
    FROM rmstore.fixes JOIN rmstore.stations AS s ON s.id = station_id WHERE observation IS NOT NULL
"""
LAST_TRACKED = """
    SELECT * FROM rmstore.scene_fixes JOIN rmstore.scene_fix_parts USING (fix_id, located_at)
    WHERE is_live ORDER BY fix_id DESC
"""


def assert_the_recorded_track_goes_on(store):
    last = store.sql(LAST_TRACKED).records()[0]
    ((_, capture),) = unpack_observations([last["observation"]])
    again = SceneCaptures(
        by_station={"yard": capture}, time_s=[last["time_s"] + 0.1], device=[last["device"]]
    )
    fix = store.track(again, live=True).fixes[0]
    assert fix.track_length == last["track_length"] + 1
    assert math.dist((fix.x_m, fix.y_m), (last["x_m"], last["y_m"])) < 2
    assert math.isfinite(fix.radius_m)


def test_todays_schema_is_recorded():
    assert RELEASED[-1].stem == schema.REVISION


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.stem)
def test_it_is_upgraded_and_gives_the_recorded_fixes(path, empty_database_url, cli):
    cli("--db", empty_database_url, "db", "restore", path)
    with rmstore.connect(empty_database_url) as store:
        versions = [(one.is_live, bool(one.pruned_at)) for one in store.versions("yard")]
        assert versions == [(False, False), (True, False), (False, True)]
        recorded = store.sql(RECORDED).records()
        assert {row["method"] for row in recorded} == set(METHODS)
        assert {row["basis"] for row in recorded} == {"simulated", "measured"}
        for row in recorded:
            ((_, observation),) = unpack_observations([row["observation"]])
            asked = {"method": row["method"], "alpha": row["alpha"]}
            fix = store.locate(row["station"], observation, **asked).fixes[0]
            # Processors round differently, so the last digits may move.
            assert (fix.x_m, fix.y_m) == pytest.approx((row["x_m"], row["y_m"]), abs=0.01)
            assert fix.radius_m == pytest.approx(row["radius_m"], rel=0.01)
            assert (fix.status, fix.basis) == (row["status"], row["basis"])
        if path.stem >= "0002":
            assert_the_recorded_track_goes_on(store)
            assert store.version("gate").parent_version == 1
            assert store.radio_map("gate").learned.trust.max() > 0.5
        assert store.rollback("yard").version == 1
