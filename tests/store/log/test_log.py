from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import psycopg
import pytest

import rmstore
from localizer.radio.sounder import Sounder
from rmstore.errors import ConflictError, DatabaseError, InputError, NotFoundError
from rmstore.store.log.entries import Idempotency, locate_entry
from rmstore.store.log.kept_observations import pack_observations, unpack_observations
from tests.database import execute, with_parameters
from tests.store.helpers import assert_same, at_once, backdate, count


def keyed(store, observations, key, digest="same", **options):
    idempotency = Idempotency(key=key, request_sha256=digest)
    return locate_entry(store.load("yard"), observations, idempotency=idempotency, **options)


def partitions(url):
    return dict(
        execute(url, "SELECT tableoid::regclass::text, count(*) FROM rmstore.fixes GROUP BY 1")
    )


def test_the_log_holds_what_was_answered(live, observe):
    observations = observe(4)
    observations.power[1] = np.nan
    observations.x_m[2] = np.inf
    moment = datetime(2025, 3, 1, 12, 0, 0, 17, timezone(timedelta(hours=2)))
    devices, times = ["a", None, "Zoë's ☎", "b"], [moment, None, moment, None]
    with pytest.warns(UserWarning, match="true positions are infinite"):
        logged = live.locate("yard", observations, alpha=0.2, device=devices, captured_at=times)
    rows = live.sql("SELECT * FROM analytics.fixes ORDER BY fix_id").records()
    assert [row["fix_id"] for row in rows] == logged.fix_id.tolist()
    assert [(row["device"], row["captured_at"]) for row in rows] == list(
        zip(devices, times, strict=True)
    )
    for place in (0, 2, 3):
        fix = vars(logged.fixes[place])
        assert {name: rows[place][name] for name in fix} == fix | {"reason": None}
    invalid = [rows[1][name] for name in ("status", "x_m", "radius_m", "cell", "error_m")]
    assert invalid == ["invalid", None, None, None, None]
    error_m = np.linalg.norm(logged.fixes.xy_m - observations.true_xy_m, axis=1)
    assert rows[0]["error_m"] == pytest.approx(error_m[0])
    assert rows[0]["covered"] == (error_m[0] <= logged.fixes.radius_m[0])
    assert rows[2]["true_y_m"] is None
    assert {(row["station"], row["version"], row["located_at"]) for row in rows} == {
        ("yard", 1, logged.located_at)
    }


def test_an_unbounded_radius_is_logged_as_infinite_and_is_no_coverage(live, observe):
    live.locate("yard", observe(2), alpha=1e-6)
    daily = "SELECT radius_m, coverage, promised_coverage, unbounded = fixes FROM daily_accuracy"
    assert live.sql(daily).rows == [(np.inf, None, None, True)]
    assert live.sql("SELECT DISTINCT covered, error_m > 0 FROM fixes").rows == [(None, True)]
    assert live.sql("SELECT DISTINCT coverage FROM tile_accuracy").rows == [(None,)]


def test_a_fix_of_an_alignment_that_was_not_calibrated_says_so(live, observe):
    live.locate("yard", observe(1, sounder=Sounder(first_arrival_aligned=False)))
    ((radius_m, covered, reason),) = live.sql("SELECT radius_m, covered, reason FROM fixes").rows
    assert (radius_m, covered) == (np.inf, None)
    assert "no calibration for power maps with first_arrival_aligned = false" in reason


def test_a_true_position_can_be_reported_later(live, observe):
    unknown = np.array([np.nan])
    logged = live.locate("yard", observe(1).with_values(x_m=unknown, y_m=unknown))
    fix_id, fix = int(logged.fix_id[0]), logged.fixes[0]
    assert live.sql("SELECT error_m, covered FROM fixes").rows == [(None, None)]
    live.report_true_position(fix_id, fix.x_m + 30, fix.y_m - 40)
    assert live.sql("SELECT error_m, covered FROM fixes").rows == [(pytest.approx(50), False)]
    with pytest.raises(NotFoundError):
        live.report_true_position(fix_id + 1, 0, 0)
    with pytest.raises(InputError):
        live.report_true_position(fix_id, np.nan, 0)


@pytest.mark.parametrize(
    "options",
    [
        {"device": "a\0"},
        {"device": ["a", "b"]},
        {"captured_at": datetime(2025, 1, 1)},
        {"alpha": 1},
    ],
)
def test_a_bad_request_is_refused_before_the_log(live, database_url, observe, options):
    with pytest.raises(InputError):
        live.locate("yard", observe(3), **options)
    assert count(database_url, "rmstore.fixes") == 0


def test_requests_of_several_stations_commit_together(live, add_version, database_url, observe):
    other = live.load(add_version(station="other"))
    entries = [
        locate_entry(live.load("yard"), observe(2), device="short", keep_observations=True),
        locate_entry(other, observe(3, seed=1), device="a longer name", alpha=0.3),
        keyed(live, observe(1, seed=2), "key"),
    ]
    answers = live.log.append(entries)
    assert execute(database_url, "SELECT count(DISTINCT xmin::text) FROM rmstore.fixes") == [(1,)]
    for entry, answer in zip(entries, answers, strict=True):
        rows = live.sql(
            "SELECT station, coalesce(device, ''), alpha, has_observation, x_m FROM fixes "
            "WHERE fix_id = ANY(%s) ORDER BY fix_id",
            [answer.fix_id.tolist()],
        ).rows
        shared = (
            answer.station,
            entry.device[0],
            entry.fixes.alpha,
            entry.observations is not None,
        )
        assert rows == [(*shared, x_m) for x_m in entry.fixes.x_m]


def test_a_retry_gets_the_first_answer_even_from_another_month(live, database_url, observe):
    observations = observe(3)
    observations.power[0] = np.nan
    (first,) = live.log.append([keyed(live, observations, "key")])
    backdate(database_url, first.located_at - timedelta(days=40), first.fix_id)
    again, clash, fresh, twin = live.log.append(
        [
            keyed(live, observe(3, seed=1), "key"),
            keyed(live, observations, "key", "another request"),
            *[keyed(live, observe(1), "new")] * 2,
        ]
    )
    assert (first.repeated, again.repeated, fresh.repeated, twin.repeated) == (0, 1, 0, 1)
    assert_same([again.fixes, again.fix_id, twin.fix_id], [first.fixes, first.fix_id, fresh.fix_id])
    assert isinstance(clash, ConflictError)
    assert count(database_url, "rmstore.fixes") == 4


def test_a_retry_of_a_partly_erased_batch_logs_nothing(live, database_url, observe):
    entry = keyed(live, observe(3), "key", device=["gone", "kept", None])
    live.log.append([entry])
    for device, left in [("gone", 2), ("kept", 1)]:
        live.erase(device)
        (again,) = live.log.append([entry])
        assert isinstance(again, ConflictError)
        assert "erased" in str(again)
        assert count(database_url, "rmstore.fixes") == left


def test_racing_retries_are_logged_once(live, database_url, observe):
    entries = [keyed(live, observe(2), f"key {n}") for n in range(20)]
    answers = at_once(
        *[lambda: live.log.append(entries), lambda: live.log.append(entries[::-1])] * 2
    )
    assert count(database_url, "rmstore.fixes") == 40
    assert [one.fix_id.tolist() for one in answers[0]] == [
        one.fix_id.tolist() for one in answers[1][::-1]
    ]


def test_a_missing_partition_loses_no_fix(live, database_url, observe):
    with psycopg.connect(database_url) as analyst:
        analyst.execute("SELECT count(*) FROM analytics.fixes")  # Its lock forbids a new partition.
        logged = live.locate("yard", observe(3), keep_observations=True)
    assert partitions(database_url) == {"rmstore.fixes_default": 3}
    with rmstore.connect(database_url) as later:
        later.locate("yard", observe(2))
    month = logged.located_at.astimezone(UTC)
    assert partitions(database_url) == {f"rmstore.fixes_{month:%Y_%m}": 5}
    assert live.sql("SELECT count(*) FROM fixes WHERE has_observation").rows == [(3,)]


def test_kept_observations_come_back_in_batches_that_agree(observe):
    batches = [
        observe(3),
        observe(2, sounder=Sounder.csi()),
        observe(1, sounder=Sounder(has_profile=False)),
    ]
    batches[0].trigger_s[1] = np.nan
    maps, csi, bare = ([row.tobytes() for row in pack_observations(one)] for one in batches)
    groups = unpack_observations([maps[0], csi[0], maps[1], bare[0], csi[1], maps[2]])
    assert [places for places, _ in groups] == [[0, 2, 5], [1, 4], [3]]
    for (_, found), given in zip(groups, batches, strict=True):
        assert_same(found, given.with_values(x_m=given.x_m * np.nan, y_m=given.y_m * np.nan))


@pytest.mark.filterwarnings("ignore:.*trigger_s")
def test_a_kept_observation_opens_even_if_its_trigger_is_in_nanoseconds(observe):
    given = observe(1).with_values(trigger_s=np.array([250.0]))
    [(_, found)] = unpack_observations([pack_observations(given)[0].tobytes()])
    assert found.trigger_s.tolist() == [250.0]


def test_a_snapshot_count_that_the_log_cannot_hold_is_refused(live, observe):
    with pytest.raises(InputError, match="snapshots"):
        live.locate("yard", observe(1).with_values(snapshots=2**31))


def test_a_servers_odd_defaults_change_nothing(live, database_url, observe):
    options = (
        "-c timezone=Asia/Tokyo -c datestyle=German -c extra_float_digits=-10 "
        "-c synchronous_commit=off -c intervalstyle=iso_8601"
    )
    with rmstore.connect(with_parameters(database_url, options=options)) as store:
        logged = store.locate("yard", observe(1))
        assert logged.located_at.utcoffset() == timedelta(0)
        query = "SELECT located_at, x_m, current_setting('synchronous_commit') FROM fixes"
        assert store.sql(query).rows == [(logged.located_at, logged.fixes.x_m[0], "on")]
        assert store.sql("SELECT interval '26 hours'").rows == [(timedelta(hours=26),)]


def test_an_account_that_is_read_only_by_default_stays_so(database_url):
    url = with_parameters(database_url, options="-c default_transaction_read_only=on")
    with rmstore.connect(url) as store:
        store.versions()  # A snapshot, on the connection that is used next.
        with pytest.raises(DatabaseError, match="read-only"):
            store.create_token("gate", ["read"])
