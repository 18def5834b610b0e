"""Renaming, moving, removing and reorienting stations, and the rules for their names."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

import rmstore
from localizer.maps.building import build_map
from localizer.maps.radio_map import BuildSettings
from rmstore.errors import ConflictError, InputError, NotFoundError
from rmstore.store import Georeference
from rmstore.store.log.entries import Idempotency, locate_entry
from tests.database import execute
from tests.db.test_roles import account
from tests.scenes import FEW_CONDITIONS, courtyard
from tests.store.helpers import assert_same, count, wait_until

WAITING = "pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
CHANGES = (
    "SELECT action, old_name, new_name, old_scene, new_scene, deleted_fixes FROM station_changes"
)
MUNICH = Georeference(origin_latitude_deg=48.0, origin_longitude_deg=11.0)


def test_history_and_log_follow_a_renamed_station(live, add_version, observe, cli):
    loaded = live.load("yard")
    live.locate("yard", observe(1))
    add_version(station="other")
    assert "already" in cli.refusal("station", "rename", "yard", "other")
    assert "names a version" in cli.refusal("station", "rename", "yard", "court@2")
    cli("station", "rename", "yard", "court", "--note", "new sign")
    assert live.locate(loaded, observe(1)).station == "court"
    assert [row["station"] for row in cli.rows("fixes", "court")] == ["court"] * 2
    assert "station changes" in cli("history", "court").stderr
    assert live.sql(CHANGES).rows == [("rename", "yard", "court", "yard", "yard", 0)]
    assert cli.rows("station", "changes", "court")[0]["note"] == "new sign"
    assert "no station 'yard'" in cli.refusal("rollback", "yard")
    assert add_version() == "yard@1"


def test_a_model_stays_with_its_map_when_the_station_is_renamed_during_training(store):
    store.ingest(courtyard(8, 6), station="yard")

    def give_the_name_to_another_station(*_):
        if len(store.versions()) == 1:
            store.rename_station("yard", "court")
            store.ingest(courtyard(6, 6), station="yard")

    quickly = {"method": "likelihood", "conditions": FEW_CONDITIONS}
    store.train("yard@1", progress=give_the_name_to_another_station, **quickly)
    assert (len(store.trained("court@1")), len(store.trained("yard@1"))) == (1, 0)


def test_a_move_to_a_mistyped_scene_says_that_it_is_alone_there(live, cli):
    assert "'citty', which has no other station" in cli("station", "move", "yard", "citty").stdout


def test_a_move_never_changes_where_on_the_globe_a_fix_was(live, add_version, observe, cli):
    placed = "SELECT scene, round(latitude_deg) FROM fixes"
    live.locate("yard", observe(1))
    add_version(station="other", scene="city")
    add_version(station="third", scene="unplaced")
    live.georeference("city", MUNICH)
    assert "has no other station" not in cli("station", "move", "yard", "city").stdout
    assert live.sql(placed).rows == [("city", 48)]
    assert list(live.snapshot("city")) == ["yard"]
    assert "already" in cli.refusal("station", "move", "yard", "city")
    assert "rmstore georeference unplaced" in cli.refusal("station", "move", "yard", "unplaced")
    cli("station", "move", "yard", "brand new")
    live.locate("yard", observe(1))
    assert live.sql(placed).rows == [("brand new", 48)] * 2
    assert [row[3:5] for row in live.sql(CHANGES).rows] == [("yard", "city"), ("city", "brand new")]


def test_removing_asks_first_and_frees_the_name(live, add_version, database_url, cli):
    assert "--yes" in cli.refusal("station", "remove", "yard")
    assert "Would remove" in cli("station", "remove", "yard", "--dry-run").stdout
    assert live.version("yard").is_live
    assert "@1 live" in cli("station", "remove", "yard", input="y\n").stdout
    assert cli.rows("stations") == cli.rows("versions") == live.versions() == live.prune() == []
    for table in ("cells", "atoms", "map_arrays", "calibration_sets", "live_activations"):
        assert count(database_url, f"rmstore.{table}") == 0
    (step,) = cli.rows("history", "yard (removed)")
    assert step["live_until"] > step["live_from"]
    assert [row["is_live"] for row in cli.rows("models")] == ["false"]
    with pytest.raises(ConflictError, match="removed station"):
        add_version(station="yard (removed)")
    assert add_version() == "yard@1"
    assert "'yard (removed 2)'" in cli("station", "remove", "yard", "--yes").stderr


def test_logged_fixes_are_kept_or_deleted_only_on_request(
    live, add_version, observe, database_url, cli
):
    live.promote(add_version(station="other"))
    loaded = live.load("yard")
    for name in ("yard", "other"):
        once = Idempotency(key=name, request_sha256="")
        entry = locate_entry(live.load(name), observe(2), idempotency=once, keep_observations=True)
        live.log.append([entry])
        live.replay(name)
    assert "2 logged fixes" in cli.refusal("station", "remove", "yard", "--yes")
    with account(database_url, "rmstore_operator") as url, rmstore.connect(url) as operator:
        operator.remove_station("yard", fixes="keep")
        operator.move_station("other", "elsewhere")
        cli("--db", url, "station", "remove", "other", "--yes", "--delete-fixes")
    assert [row["station"] for row in cli.rows("fixes")] == ["yard (removed)"] * 2
    left = [count(database_url, f"rmstore.{t}") for t in ("replayed_fixes", "idempotency_keys")]
    assert left == [2, 1]
    assert [row[-1] for row in live.sql(CHANGES + " ORDER BY created_at").rows] == [0, 0, 2]
    with pytest.raises(NotFoundError, match="has been removed"):
        live.locate(loaded, observe(1))
    with pytest.raises(psycopg.IntegrityError):
        execute(database_url, "DELETE FROM rmstore.station_changes")


def test_a_fix_that_arrives_during_a_removal_stops_it(live, observe, database_url):
    with ThreadPoolExecutor(1) as pool:
        with psycopg.connect(database_url) as blocker:
            blocker.execute("LOCK TABLE rmstore.calibration_sets IN SHARE MODE")
            removing = pool.submit(live.remove_station, "yard")
            wait_until(lambda: count(database_url, WAITING))
            live.locate("yard", observe(1))
        with pytest.raises(ConflictError, match="1 logged fix"):
            removing.result()
    assert len(live.radio_map("yard")) == 192


def test_new_names_must_not_look_like_options_or_like_each_other(store, database_url, cli):
    store.ingest(courtyard(2, 2), station="École", scene="Paris")
    for names in ({"station": "-x"}, {"station": "x", "scene": "--help"}):
        with pytest.raises(InputError, match="begin with '-'"):
            store.ingest(courtyard(2, 2), **names)
    assert "begin with" in cli.refusal("station", "rename", "--", "École", "-x")
    assert cli("station", "rename", "École", "ÉCOLE").stderr == ""
    with pytest.warns(UserWarning, match="only by case") as warned:
        store.ingest(courtyard(2, 2), station="école", scene="paris")
    assert ["'ÉCOLE'" in str(warned[0].message), "'Paris'" in str(warned[1].message)] == [True] * 2
    execute(database_url, "UPDATE rmstore.stations SET name = '-old' WHERE name = 'école'")
    assert store.ingest(courtyard(2, 2), station="-old").version == 2


def test_reorienting_gives_the_map_that_ingesting_again_would(store, cli):
    settings = BuildSettings(max_atoms=3)
    store.ingest(courtyard(), station="yard", settings=settings, source_name="yard.csv")
    assert cli.rows("reorient", "yard@1", "--boresight-deg", "-12.5")[0]["version"] == "2"
    expected = build_map(courtyard(), boresight_deg=-12.5, settings=settings)
    assert store.radio_map("yard@2").atoms.u == pytest.approx(expected.atoms.u, abs=1e-6)
    assert_same(store.radio_map("yard@2").rays, store.radio_map("yard@1").rays)
    new = store.version("yard@2")
    assert (new.source_name, new.note) == ("yard.csv", "Version 1, turned from 0° to -12.5°.")
    for angle, words in (("360", "already"), ("nan", "azimuth")):
        assert words in cli.refusal("reorient", "yard@1", "--boresight-deg", angle)
