import json
import math
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import numpy as np
import psycopg
import pytest

from localizer.radio.sounder import Sounder
from rmstore.store import Georeference
from rmstore.web.http import response_schemas
from tests.database import execute
from tests.scenes import FEW_CONDITIONS
from tests.store.helpers import at_once, count, wait_until
from tests.web.helpers import as_json, npz, refusal

WAITING = "pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"


def figures(fixes):
    return [(fix["x_m"], fix["y_m"], fix["radius_m"], fix["status"]) for fix in fixes]


def in_process(store, observations, **options):
    return figures(map(vars, store.localizer("yard").locate_all(observations, **options)))


def test_a_file_and_json_give_the_library_s_fixes(live, client, observe):
    observations = observe(5)
    expected = in_process(live, observations, alpha=0.2)
    answer = client.locate(npz(observations), alpha=0.2)
    assert figures(answer.json()["fixes"]) == expected
    response_schemas.Located.model_validate(answer.json())
    assert figures(client.fixes(as_json(observations) | {"alpha": 0.2})) == expected
    one = {
        k: v[0] if k in observations.PER_OBSERVATION else v
        for k, v in as_json(observations).items()
    }
    with_mark = json.dumps(one).encode("utf-8-sig")
    assert figures(client.fixes(with_mark, alpha=0.2)) == expected[:1]


def test_csi_in_json_may_have_null_tones(live, serve, observe):
    sounder = Sounder.csi(antennas=8, subcarriers=64)
    live.train("yard@1", sounder, method="likelihood", conditions=FEW_CONDITIONS[:1])
    live.promote("yard@1", force=True)
    observations = observe(2, sounder=sounder)
    observations.csi[..., 32] = complex(np.nan, np.nan)
    assert figures(serve().fixes(as_json(observations))) == in_process(live, observations)


def test_what_is_not_a_number_is_null(client, observe):
    observations = observe(2)
    observations.power[0] = np.nan
    invalid, unbounded = client.fixes(npz(observations), alpha=1e-9)
    assert figures([invalid]) == [(None, None, None, "invalid")]
    assert "NaN" in invalid["reason"]
    assert client.get(f"/v1/fixes/{invalid['fix_id']}").json()["reason"] == invalid["reason"]
    assert (unbounded["radius_m"], unbounded["x_m"] is None) == (None, False)
    assert figures(client.get("/v1/fixes").json()) == figures([unbounded, invalid])


def test_device_time_and_truth_reach_the_log(live, client, observe):
    live.georeference("yard", Georeference(origin_latitude_deg=48.0, origin_longitude_deg=11.0))
    unlabelled = observe(2).with_values(x_m=np.full(2, np.nan), y_m=np.full(2, np.nan))
    devices = ["tag 'é' 5%", "<b>"]
    first, _ = client.fixes(npz(unlabelled), device=devices, captured_at="2026-03-01T12:00+01:00")
    client.fixes(as_json(unlabelled) | {"device": [None, "j"], "keep_observations": True})
    moment = datetime(2026, 3, 1, 11, tzinfo=UTC)
    assert live.sql(
        "SELECT device, captured_at, has_observation FROM fixes ORDER BY fix_id"
    ).rows == [
        (devices[0], moment, False),
        (devices[1], moment, False),
        (None, None, True),
        ("j", None, True),
    ]
    path = f"/v1/fixes/{first['fix_id']}"
    truth = {"x_m": first["x_m"] + 300, "y_m": first["y_m"] - 400}
    assert client.put(f"{path}/true-position", json=truth).status_code == 204
    logged = client.get(path).json()
    response_schemas.LoggedFix.model_validate(logged)
    assert (logged["error_m"], logged["covered"]) == (pytest.approx(500), False)
    assert logged | first == logged
    assert first["latitude_deg"] == pytest.approx(48, abs=1e-3)
    assert refusal(client.put("/v1/fixes/99/true-position", json=truth)) == (404, "not_found")
    for bad in ({"x_m": 1}, {"x_m": math.nan, "y_m": 0}):
        assert client.put(f"{path}/true-position", content=json.dumps(bad)).status_code == 422


def test_bad_requests_get_one_message_and_log_nothing(live, client, observe, database_url):
    file, fields = npz(observe(2)), as_json(observe(2))
    for body, query, word in [
        (b"", {}, "neither"),
        (b"x_m,y_m\n1,2", {}, "neither"),
        (b'{"power": [', {}, "Invalid JSON"),
        (file[:-100], {}, "observation file"),
        (file, {"alpha": 1}, "alpha"),
        (file, {"method": "guess"}, "method"),
        (file, {"devise": "tag"}, "devise"),
        (file, {"device": ["a", "b", "c"]}, "3 device names"),
        (file, {"device": "a\0"}, "cannot name"),
        (file, {"captured_at": "2026-03-01T12:00"}, "zone"),
        (file, {"station": ""}, "cannot name"),
        ({"delay_s": [1]}, {}, "either 'power' or 'csi'"),
        (fields | {"triger_s": 0}, {}, "triger_s"),
        (fields | {"power": [[1, 2], [3]]}, {}, "equal length"),
        (fields | {"snr_db": {"a": 1}}, {}, "snr_db"),
        (fields | {"snapshots": 10**12}, {}, "snapshots"),
        ({"csi": {"real": [1], "imag": [1, 2]}}, {}, "one shape"),
    ]:
        answer = client.locate(body, **query)
        assert refusal(answer) == (422, "invalid"), word
        assert word in answer.json()["detail"]
    assert refusal(client.locate(file, "nowhere")) == (404, "not_found")
    assert refusal(client.locate(file, "yard@2")) == (404, "not_found")
    untrained = client.locate(npz(observe(1, sounder=Sounder(antennas=8))))
    assert refusal(untrained) == (409, "not_trained")
    assert "rmstore train STATION@V --like FILE" in untrained.json()["detail"]
    assert refusal(client.get("/v1/locate")) == (405, "method_not_allowed")
    assert count(database_url, "rmstore.fixes") == 0


def test_a_retry_is_logged_once_across_replicas(live, serve, observe, database_url, add_version):
    replicas, body = [serve(), serve()], npz(observe(3))
    racing = at_once(*(lambda one=one: one.locate(body, key="k").json() for one in replicas * 2))
    assert sorted(one["repeated"] for one in racing) == [False, True, True, True]
    live.promote(add_version(), force=True)
    wait_until(lambda: replicas[0].metric("live_version", station="yard") == 2)
    for answer in racing:
        assert answer["fixes"] == replicas[0].fixes(body, key="k")
    assert refusal(replicas[1].locate(body, key="k", alpha=0.3)) == (409, "conflict")
    assert refusal(replicas[1].locate(npz(observe(3, seed=1)), key="k")) == (409, "conflict")
    assert count(database_url, "rmstore.fixes") == 3


def test_answers_wait_for_their_commit_and_share_it(live, serve, observe, database_url):
    client, body = serve(max_queue=8), npz(observe(1))
    (first,) = client.fixes(body)
    with ThreadPoolExecutor(8) as pool:
        with psycopg.connect(database_url) as blocker:
            blocker.execute("LOCK TABLE rmstore.fixes IN SHARE MODE")
            asking = [pool.submit(client.fixes, body) for _ in range(8)]
            wait_until(lambda: client.metric("queued_requests") == 8)
            wait_until(lambda: count(database_url, WAITING))
            busy = client.locate(body)
            assert (refusal(busy), busy.headers["Retry-After"]) == ((429, "busy"), "1")
            assert client.get("/healthz").status_code == 200
            with pytest.raises(TimeoutError):
                asking[0].result(timeout=0.5)
            assert not any(one.done() for one in asking)
        answered = {one.result()[0]["fix_id"] for one in asking}
    assert len(answered) == count(database_url, "rmstore.fixes") - 1 == 8
    assert count(database_url, "(SELECT DISTINCT xmin::text FROM rmstore.fixes) AS commits") <= 4
    assert client.metric("fixes_total", station="yard", status=first["status"]) == 9
    assert client.metric("requests_total", route="/v1/locate", code="200") == 9


def test_a_stalled_log_is_a_503_and_the_retry_is_safe(live, serve, observe, database_url):
    client, body = serve(commit_timeout_s=0.5), npz(observe(1))
    with psycopg.connect(database_url) as blocker:
        blocker.execute("LOCK TABLE rmstore.fixes IN SHARE MODE")
        for key in ("begun", "queued"):
            assert refusal(client.locate(body, key=key)) == (503, "unavailable")
    for key, repeated in (("begun", True), ("queued", False)):
        answer = wait_until(lambda key=key: (a := client.locate(body, key=key)).is_success and a)
        assert answer.json()["repeated"] or not repeated
    assert count(database_url, "rmstore.fixes") == 2


def test_one_refused_entry_does_not_fail_its_group(live, client, observe, database_url):
    execute(database_url, "ALTER TABLE rmstore.fixes ADD CHECK (device <> 'bad')")
    body, devices = npz(observe(1)), ["first", "good", "bad", "fine"]
    with ThreadPoolExecutor(4) as pool, psycopg.connect(database_url) as blocker:
        blocker.execute("LOCK TABLE rmstore.fixes IN SHARE MODE")
        asking = [pool.submit(client.locate, body, device=device) for device in devices]
        wait_until(lambda: client.metric("queued_requests") == 4)
        with pytest.raises(TimeoutError):
            asking[0].result(timeout=0.3)
    assert [one.result().status_code for one in asking] == [200, 200, 409, 200]


def test_size_limits(live, serve, observe, monkeypatch):
    client, large = serve(max_body_bytes=40_000), npz(observe(20))
    assert refusal(client.locate(large)) == (413, "too_large")
    assert refusal(client.locate(iter([large[:30_000], large[30_000:]]))) == (413, "too_large")
    flat = observe(40)
    flat.power[:] = 1
    assert "unpacks to" in client.locate(npz(flat, np.savez_compressed)).json()["detail"]
    monkeypatch.setattr("rmstore.web.bodies.locate_body.MAX_BATCH", 2)
    assert refusal(client.locate(npz(observe(3)))) == (413, "too_large")
    assert len(client.fixes(npz(observe(2)))) == 2


def test_listings(live, client, add_version, observe):
    name = "a/b é 5% ?&"
    live.promote(add_version(station=name, note="<i>"))
    add_version()
    ids = [fix["fix_id"] for fix in client.fixes(npz(observe(5)))]
    (other,) = client.fixes(npz(observe(1)), name, device="tag")
    (newer,) = client.fixes(npz(observe(1)), "yard@2")

    def listed(what, column, **query):
        return [row[column] for row in client.get(f"/v1/{what}", params=query).json()]

    assert listed("stations", "station") == [name, "yard"]
    assert listed("versions", "is_live", station="yard") == [True, False]
    assert listed("versions", "note", station=name) == ["<i>"]
    response_schemas.Station.model_validate(client.get("/v1/stations").json()[0])
    response_schemas.Version.model_validate(client.get("/v1/versions").json()[0])
    assert listed("fixes", "fix_id", station="yard", limit=3) == [newer["fix_id"], ids[4], ids[3]]
    assert listed("fixes", "fix_id", before_fix_id=ids[3]) == ids[2::-1]
    assert listed("fixes", "fix_id", station="yard@2") == [newer["fix_id"]]
    assert listed("fixes", "station", device="tag") == [name]
    window = {"since": other["located_at"], "until": newer["located_at"]}
    assert listed("fixes", "fix_id", **window) == [other["fix_id"]]
    assert listed("fixes", "fix_id", station="yard@2", since="1h") == [newer["fix_id"]]
    assert listed("fixes", "fix_id", until="1h") == []
    for unclear in ("7m", "2026-03-01"):
        answer = client.get("/v1/fixes", params={"since": unclear})
        assert (refusal(answer), "age such as 7d" in answer.text) == ((422, "invalid"), True)
    (dated,) = client.fixes(npz(observe(1)), captured_at="2020-01-01T00:00Z")
    window = {"captured_since": "2020-01-01T00:00Z", "captured_until": "7d"}
    assert listed("fixes", "fix_id", **window) == [dated["fix_id"]]
    for path in ("versions?station=nowhere", "fixes?station=nowhere", f"fixes/{10**30}"):
        assert refusal(client.get(f"/v1/{path}")) == (404, "not_found")
