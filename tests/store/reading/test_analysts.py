import json
import re
from datetime import UTC, datetime, timedelta

import numpy as np
import psycopg
import pytest

from rmstore.errors import DatabaseError, InputError
from rmstore.store import Georeference
from rmstore.store.log.entries import Idempotency, locate_entry
from tests.database import execute
from tests.store.helpers import backdate, count


def log_at(store, url, moment, observations, *, key=None, **options):
    idempotency = key and Idempotency(key=key, request_sha256="")
    entry = locate_entry(store.load("yard"), observations, idempotency=idempotency, **options)
    (logged,) = store.log.append([entry])
    execute(url, "SELECT rmstore.add_fix_partition(%s)", [moment])
    backdate(url, moment, logged.fix_id)
    return logged


def replay_everything(url):
    execute(
        url,
        """
        INSERT INTO rmstore.replays (key, map_version_id, calibration_ids, created_by)
        VALUES ('key', 1, '{1}', 'test');
        INSERT INTO rmstore.replayed_fixes (replay_id, fix_id, located_at, method, x_m, y_m, status)
        SELECT 1, fix_id, located_at, method, x_m + 3, y_m - 4, status FROM rmstore.fixes
        """,
    )


def test_daily_accuracy_agrees_with_numpy(live, database_url, observe):
    expected = []
    for seed, moment in enumerate(
        ["2025-01-31 23:59:59Z", "2025-02-01 00:00Z", "2025-02-09 12:00Z"]
    ):
        moment, observations = datetime.fromisoformat(moment), observe(21, seed=seed)
        fixes = log_at(live, database_url, moment, observations).fixes
        error_m = np.linalg.norm(fixes.xy_m - observations.true_xy_m, axis=1)
        figures = [np.median(fixes.radius_m), *np.quantile(error_m, [0.5, 0.9])]
        figures += [np.mean(error_m <= fixes.radius_m), np.mean(fixes.status != "ok")]
        expected.append((moment.date(), 21, *map(pytest.approx, figures)))
    query = "SELECT day, fixes, radius_m, median_m, p90_m, coverage, flagged FROM daily_accuracy"
    with psycopg.connect(database_url) as analyst:
        analyst.execute("SET timezone = 'Asia/Tokyo'; SET search_path = analytics")
        assert analyst.execute(query + " ORDER BY day").fetchall() == expected


def test_tiles_and_drift_show_a_station_that_has_turned(live, database_url, observe):
    now = datetime.now(UTC)
    log_at(live, database_url, now - timedelta(days=10), observe(100))
    log_at(live, database_url, now - timedelta(days=2), observe(100, seed=1))
    assert live.sql("SELECT fixes, earlier_fixes, is_drifting FROM drift").rows == [
        (100, 100, False)
    ]
    turned = observe(100, seed=2, boresight_deg=6)
    live.locate("yard", turned[turned.x_m >= 30])
    assert live.sql("SELECT is_drifting FROM drift").rows == [(True,)]
    worst = live.sql("SELECT tile_x_m FROM tile_accuracy ORDER BY p90_m DESC LIMIT 2").rows
    assert worst == [(35,), (35,)]


def test_a_day_of_one_station_reads_one_partition(live, database_url, observe):
    for month in (1, 2, 3):
        log_at(live, database_url, datetime(2025, month, 5, tzinfo=UTC), observe(2))
    plan = live.sql(
        "EXPLAIN SELECT avg(error_m) FROM fixes "
        "WHERE station = 'yard' AND located_at >= '2025-02-05' AND located_at < '2025-02-06'"
    )
    assert set(re.findall(r" on fixes_(\d{4}_\d\d|default)", str(plan.rows))) == {"2025_02"}


def test_expiry_drops_whole_months_and_cuts_the_last(live, database_url, observe, cli):
    for month, day in [(1, 20), (2, 9), (2, 10), (3, 1)]:
        moment = datetime(2025, month, day, tzinfo=UTC)
        log_at(live, database_url, moment, observe(2), key=f"{month}-{day}", keep_observations=True)
    backdate(database_url, datetime(2020, 1, 1, tzinfo=UTC), live.locate("yard", observe(1)).fix_id)
    replay_everything(database_url)
    assert "Would delete 5 fixes" in cli("expire", "--before", "2025-02-10", "--dry-run").stdout
    assert "Deleted 5 fixes" in cli("expire", "--before", "2025-02-10").stdout
    left = [
        count(database_url, f"rmstore.{t}") for t in ("fixes", "replayed_fixes", "idempotency_keys")
    ]
    assert left == [4, 4, 2]
    assert execute(database_url, "SELECT to_regclass('rmstore.fixes_2025_01')") == [(None,)]
    assert live.sql("SELECT moved_m FROM replayed_fixes").rows == [(pytest.approx(5),)] * 4

    live.locate("yard", observe(1))
    assert "Deleted 4 fixes" in cli("expire", "--older-than", "30d").stdout
    assert "90d" in cli.refusal("expire", "--older-than", "3m")


def test_expiry_does_not_queue_behind_a_long_query(live, database_url, observe):
    log_at(live, database_url, datetime(2025, 1, 1, tzinfo=UTC), observe(2))
    with psycopg.connect(database_url) as analyst:
        analyst.execute("SELECT count(*) FROM analytics.fixes")
        with pytest.raises(DatabaseError, match="Try again"):
            live.expire(datetime(2025, 6, 1, tzinfo=UTC))
    assert live.expire(datetime(2025, 6, 1, tzinfo=UTC)) == 2


def test_erasing_a_device_leaves_nothing_of_it(live, database_url, observe, cli):
    for month, devices in enumerate([["a%", "ab"], ["ab", "ab"], ["a%", "a%"]], start=1):
        moment = datetime(2025, month, 1, tzinfo=UTC)
        log_at(live, database_url, moment, observe(2), key=f"k{month}", device=devices)
    replay_everything(database_url)
    assert live.erase("a%", dry_run=True) == 3
    assert "Deleted 3 fixes" in cli("erase", "a%").stdout
    assert live.sql("SELECT device FROM fixes").rows == [("ab",)] * 3
    assert count(database_url, "rmstore.replayed_fixes") == 3
    keys = "SELECT key FROM rmstore.idempotency_keys ORDER BY key"
    assert execute(database_url, keys) == [("k1",), ("k2",)]
    live.erase("ab")
    assert execute(database_url, keys) == []


def test_an_origin_places_past_and_future_fixes(live, observe, cli):
    observations = observe(3)
    observations.power[0] = np.nan
    assert np.isnan(live.locate("yard", observations).latitude_deg).all()
    assert "rmstore georeference yard" in cli.refusal("fixes", "--format", "geojson")
    assert "placed: 2" in cli("georeference", "yard", "--origin", "0,-30").stdout
    live.locate("yard", observations)
    features = json.loads(cli("fixes", "yard", "--format", "geojson").stdout)["features"]
    assert [one["geometry"] is None for one in features] == [False, False, True] * 2
    for feature in (one for one in features if one["geometry"]):
        x_m, y_m = feature["properties"]["x_m"], feature["properties"]["y_m"]
        # The lengths of a degree of longitude and of latitude on the equator.
        expected = [-30 + x_m / 111_319.49, y_m / 110_574.28]
        assert feature["geometry"]["coordinates"] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("crs", "longitude_deg"), [("EPSG:32633", 15), ("EPSG:3045", 15)])
def test_x_is_the_easting_whatever_the_axis_order_of_the_crs(crs, longitude_deg):
    place = Georeference(crs=crs).to_globe(np.array([500_000.0]), np.array([4_982_950.4]))
    assert np.ravel(place) == pytest.approx([45, longitude_deg], abs=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--crs", "EPSG:4326"], "metres"),
        (["--crs", "EPSG:2263"], "metres"),
        (["--crs", "nonsense"], "no known CRS"),
        (["--origin", "120,40"], "latitude and then longitude"),
        (["--origin", "48"], "48.137,11.575"),
        (["--crs", "EPSG:32633", "--origin", "1,2"], "either"),
    ],
)
def test_a_bad_georeference_is_refused(database_url, cli, options, message):
    assert message in cli.refusal("georeference", "yard", *options)


def test_georeferencing_gives_up_rather_than_hold_up_the_log(live, database_url, cli):
    place = ("georeference", "yard", "--origin", "43.7,11.2")
    with psycopg.connect(database_url) as long_erasure:
        long_erasure.execute("DELETE FROM rmstore.fixes")
        assert "Try again when it ends" in cli.refusal(*place)
    assert live.sql("SELECT origin_latitude_deg FROM stations").rows == [(None,)]
    cli(*place)
    assert live.sql("SELECT origin_latitude_deg FROM stations").rows == [(43.7,)]


def test_sql_cannot_write(live, database_url, observe):
    live.locate("yard", observe(2))
    for query in [
        "DELETE FROM rmstore.fixes",
        "DELETE FROM fixes",
        "DELETE FROM rmstore.fixes RETURNING 1",
        "WITH gone AS (DELETE FROM rmstore.fixes RETURNING 1) SELECT * FROM gone",
        "EXPLAIN ANALYZE DELETE FROM rmstore.fixes",
        "COMMIT; DELETE FROM rmstore.fixes",
        "SELECT 1; SET TRANSACTION READ WRITE; DELETE FROM rmstore.fixes",
        "DO $$ BEGIN DELETE FROM rmstore.fixes; END $$",
        "SELECT 1 INTO public.copied",
        "SELECT nextval('rmstore.fix_ids')",
        "SELECT set_config('transaction_read_only', 'off', false)",
        "SELECT rmstore.drop_fix_partitions('9000-01-01')",
        "COPY analytics.fixes TO STDOUT",
        "",
    ]:
        with pytest.raises(InputError):
            live.sql(query)
    assert count(database_url, "rmstore.fixes") == 2
    assert live.sql("SHOW is_superuser").rows == [("off",)]


def test_sql_takes_percent_signs_and_names_the_columns_of_no_rows(store):
    assert store.sql("SELECT '50%s' LIKE '5%'; -- a comment").rows == [(True,)]
    assert store.sql("SELECT %s", ["it's %s"]).rows == [("it's %s",)]
    assert store.sql("SELECT station, 1 AS één FROM stations").columns == ["station", "één"]
    with pytest.raises(InputError, match="division by zero"):
        store.sql("SELECT 1 / (3000 - n) FROM generate_series(1, 5000) AS n")


def test_several_statements_are_refused_in_plain_words(database_url, cli):
    assert "Run each by itself" in cli.refusal("sql", "SELECT 1; SELECT 2")
    assert "syntax error" in cli.refusal("sql", "SELECT 1 2")


def test_a_misplaced_database_option_is_explained(cli):
    assert "--db goes before the command" in cli.refusal("stations", "--db", "postgresql:///any")


def test_a_zero_with_many_places_is_printed_plainly(database_url, cli):
    assert cli("sql", "SELECT avg(0) AS share").stdout.split()[-1] == "0.000"


def test_stations_are_listed_even_if_drift_takes_too_long(live, database_url, monkeypatch):
    monkeypatch.setattr("rmstore.store.reading.listings._DRIFT_LIMIT_S", 0.05)
    with psycopg.connect(database_url) as blocker:
        blocker.execute("LOCK TABLE rmstore.fixes")
        with pytest.warns(UserWarning, match="too large to judge drift"):
            (station,) = live.stations().records()
    assert (station["station"], station["is_drifting"]) == ("yard", None)


def test_a_station_whose_radii_are_infinite_is_drifting(live, observe):
    live.locate("yard", observe(100), alpha=1e-6)
    drift = "SELECT is_drifting, reason, coverage FROM drift"
    assert live.sql(drift).rows == [(True, "most radii are infinite", None)]


def test_a_crs_that_may_misplace_fixes_gets_a_warning(live, cli):
    gauss_krueger = "+proj=tmerc +lon_0=9 +x_0=3500000 +ellps=bessel +units=m"
    for crs, words in [
        (gauss_krueger, "hundreds of metres off"),
        ("EPSG:2053", "point west and south"),
        ("EPSG:31467", ""),
        ("EPSG:3413", ""),  # Polar: both axes are said to point south.
    ]:
        warning = cli("georeference", "yard", "--crs", crs).stderr
        assert (words in warning, "Warning" in warning) == (True, bool(words)), crs
    assert "Warning" not in cli("georeference", "yard", "--origin", "48,11").stderr


def test_placing_a_scene_again_says_how_to_undo_it(live, cli):
    assert "--crs or with --origin" in cli.refusal("georeference", "yard")
    for origin, is_moved in [("48,11", False), ("48,11", False), ("11,48", True)]:
        said = cli("georeference", "yard", "--origin", origin).stderr
        assert ("To undo this, give --origin=48.0,11.0" in said) == is_moved


def test_circles_that_miss_a_little_too_often_are_no_drift(live, database_url, observe):
    live.locate("yard", observe(1)[np.zeros(1000, int)])
    miss = "UPDATE rmstore.fixes SET true_x_m = x_m + 1000 * (fix_id <= %s)::int, true_y_m = y_m"
    for missed, is_drifting in [(140, False), (160, True)]:  # Both are over 3 standard errors.
        execute(database_url, miss, [missed])
        assert live.sql("SELECT is_drifting FROM drift").rows == [(is_drifting,)]
