"""Fusing and tracking over HTTP, and the console's page of a scene."""

import io
import json
import re
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from rmstore import Error
from rmstore.store import Georeference
from rmstore.web.bodies import scene_body
from rmstore.web.http.scene_schemas import SceneOptions
from tests.store.helpers import at_once, count, wait_until
from tests.web.browser import chromium
from tests.web.helpers import Client, as_json, bearer, refusal
from tests.web.test_console import NAME, assert_self_contained, follow, select, texts


def as_npz(captures):
    arrays = {
        f"{station}/{key}": values
        for station, batch in captures.by_station.items()
        for key, values in batch.to_arrays().items()
    }
    np.savez(stream := io.BytesIO(), time_s=captures.time_s, device=captures.device, **arrays)
    return stream.getvalue()


def as_object(captures):
    stations = {station: as_json(batch) for station, batch in captures.by_station.items()}
    return {
        "stations": stations,
        "time_s": captures.time_s.tolist(),
        "device": captures.device.tolist(),
    }


def send(client, captures, key, route="/v1/track"):
    answer = client.post(route, content=as_npz(captures), headers={"Idempotency-Key": key})
    assert answer.status_code == 200, answer.text
    return answer.json()


def xy_m(fixes):
    return np.array([(fix["x_m"], fix["y_m"]) for fix in fixes])


def test_both_formats_give_the_store_s_fixes_and_a_retry_counts_once(
    network, yard, serve, database_url
):
    client, walk = serve(), yard.walks(2, 4)
    from_json = client.post("/v1/fuse", json=as_object(walk)).json()["fixes"]
    for fixes in (from_json, send(client, walk, "fused", "/v1/fuse")["fixes"]):
        np.testing.assert_allclose(xy_m(fixes), network.fuse(walk).fixes.xy_m, atol=0.01)
    assert "a fused or tracked one" in client.get(f"/v1/fixes/{from_json[0]['fix_id']}").text
    assert {part["station"] for part in from_json[0]["parts"]} == set(yard.PLACES)

    shuffled = walk[np.array([2, 4, 0, 1, 6, 5])]
    answers = at_once(*[lambda: send(client, shuffled, "once")] * 3)
    assert sorted(one["repeated"] for one in answers) == [False, True, True]
    assert answers[0]["fixes"] == answers[1]["fixes"] == answers[2]["fixes"]
    assert [fix["track_length"] for fix in answers[0]["fixes"]] == [3, 1, 1, 2, 3, 2]
    assert send(client, walk[3:4], "next")["fixes"][0]["track_length"] == 4
    reused = client.post("/v1/fuse", content=as_npz(shuffled), headers={"Idempotency-Key": "once"})
    assert refusal(reused) == (409, "conflict")
    assert count(database_url, "rmstore.scene_fixes WHERE is_live") == 7

    assert send(client, walk[1:2], "late")["fixes"][0]["kind"] == "fused"
    who = {"scene": "yard", "device": "phone 0-0"}
    assert client.get("/v1/position", params=who).json()["time_s"] == walk.time_s[3]
    assert refusal(client.get("/v1/track", params=who)) == (409, "conflict")
    network.georeference("yard", Georeference(origin_latitude_deg=47.0, origin_longitude_deg=8.0))
    line, *points = client.get("/v1/track", params=who | {"limit": 4}).json()["features"]
    assert line["geometry"]["coordinates"] == [one["geometry"]["coordinates"] for one in points]
    assert [one["properties"]["time_s"] for one in points] == walk.time_s[:4].tolist()
    assert line["geometry"]["coordinates"][0] == pytest.approx([8, 47], abs=0.001)


def test_bad_requests_are_refused_and_log_nothing(network, yard, serve, database_url):
    client, walk = serve(), yard.walks(1, 2)
    good, west = as_object(walk), as_json(walk.by_station["west"])
    for body, expected in [
        (good | {"stations": {}}, (422, "invalid")),
        (good | {"stations": {"nowhere": west}}, (404, "not_found")),
        (good | {"stations": {"west": west | {"alpha": 0.5}}}, (422, "invalid")),
        (good | {"time_s": None}, (422, "invalid")),
        (good | {"time_s": [1, 2, 3]}, (422, "invalid")),
        (good | {"device": "a\0"}, (422, "invalid")),
    ]:
        assert refusal(client.post("/v1/track", json=body)) == expected
    assert refusal(client.post("/v1/track", content=as_npz(walk)[:-40])) == (422, "invalid")
    assert "no device in its query" in client.post("/v1/track?device=van", json=good).text
    bare = good | {"stations": {"west": {"csi": west["csi"]}}}
    assert "west: 'csi' comes without frequency_hz" in client.post("/v1/fuse", json=bare).text
    assert client.get("/v1/position?scene=yard&device=nobody").status_code == 404
    reader = bearer(network.create_token("reader", ["read"]))
    guarded = serve(require_tokens=True)
    for route in ("/v1/fuse", "/v1/track"):
        assert refusal(guarded.post(route, json=good, headers=reader)) == (403, "forbidden")
    for route in ("/v1/position", "/v1/track", "/console/scene"):
        assert guarded.get(route).status_code == 401
    assert count(database_url, "rmstore.scene_fixes") == 0


def test_half_a_true_position_is_not_dropped_silently(network, yard, serve):
    client, good = serve(), as_object(yard.walks(1, 1))
    half = good["stations"]["west"] | {"y_m": [None]}
    answer = client.post("/v1/fuse", json={"stations": {"west": half}})
    assert "only one of x_m and y_m" in answer.json()["warning"]
    answer = client.post("/v1/fuse", json={"stations": good["stations"] | {"west": half}})
    assert "warning" not in answer.json()  # The other stations give the whole position.


def test_what_stations_or_rows_share_is_checked_before_it_is_repeated(monkeypatch):
    def read(body):
        return scene_body.read_scene_body(SceneOptions(), body, 10**8)[0]

    def packed(stations=1, **shared):
        own = {f"{n}/csi": np.ones((2, 1, 2, 8), np.complex64) for n in range(stations)}
        np.savez_compressed(stream := io.BytesIO(), frequency_hz=frequency_hz, **own, **shared)
        return stream.getvalue()

    def written(**shared):
        csi = dict.fromkeys(("real", "imag"), np.ones((2, 1, 2, 8)).tolist())
        own = {"csi": csi, "frequency_hz": frequency_hz}
        return json.dumps({"stations": dict.fromkeys("abc", own), **shared}).encode()

    frequency_hz = [n * 30e3 for n in range(8)]
    assert read(packed(2, device=np.array("van", "U9999"))).device.tolist() == ["van", "van"]
    assert read(written(time_s=[1, 2], device="van")).time_s.tolist() == [1, 2]
    monkeypatch.setattr(scene_body, "joined_captures", None)  # No refusal may get this far.
    for body, words in [
        (written(time_s=[[0] * 10_001]), "time_s is larger"),
        (packed(time_s=np.zeros(10_001, np.uint8)), "time_s is larger"),
        (packed(station_sigma_s=np.zeros(10_001, np.uint8)), "station_sigma_s is larger"),
        (packed(device=np.array("van", "U3000000")), "device is larger"),
        (packed(device="x" * 201), "cannot name a device"),
        (packed(32, **{f"key{n}": 0 for n in range(30)}), "1,024 arrays in all"),
        (packed(**{f"key{n}": 0 for n in range(1000)}), "over 1,000 arrays"),
    ]:
        with pytest.raises(Error, match=words):
            read(body)


@contextmanager
def killed_afterwards(log):
    with log.open("w") as stream:
        command = [sys.executable, "-m", "rmstore", "serve", "--port", "0"]
        process = subprocess.Popen(command, stderr=stream)
    try:
        with Client(
            wait_until(lambda: re.search(r"Serving on (\S+)", log.read_text()))[1]
        ) as client:
            client.wait_until_ready()
            yield client
    finally:
        process.kill()
        process.wait()


def test_a_track_outlives_a_killed_service(network, yard, serve, tmp_path):
    walk, other = yard.walks(1, 6), serve()
    twin = replace(walk, device=["uninterrupted"])
    expected = [send(other, twin[n : n + 1], f"twin {n}")["fixes"][0] for n in range(6)]
    with killed_afterwards(tmp_path / "service.log") as first:
        fixes = [send(first, walk[n : n + 1], str(n))["fixes"][0] for n in range(3)][:2]
    # The client lost the third answer, and sends that capture again.
    fixes += [send(other, walk[n : n + 1], str(n))["fixes"][0] for n in range(2, 6)]
    assert [fix["track_length"] for fix in fixes] == [1, 2, 3, 4, 5, 6]
    np.testing.assert_array_equal(xy_m(fixes), xy_m(expected))


def test_a_scene_s_page(network, yard, serve, tmp_path):
    network.track(replace(yard.walks(2, 8), device=np.repeat([NAME, "van"], 8)))
    client = serve()
    with chromium() as browser:
        browser.get(str(client.base_url.join("/console")))
        assert texts(browser, "#stations td:last-child") == ["16"] * 3
        follow(browser, select(browser, "#stations a[href^='/console/scene']")[0])
        assert texts(browser, "#stations a") == ["east", "south", "west"]
        assert texts(browser, "#devices a") == [NAME, "van"]
        assert [len(select(browser, one)) for one in (".track", ".dot", ".station")] == [2, 16, 3]
        assert_self_contained(browser, client)
        browser.save_screenshot(tmp_path / "scene.png")
        select(browser, "input[name=device]")[0].send_keys(NAME)
        follow(browser, select(browser, "main button")[0])
        assert texts(browser, "#devices a") == [NAME]
        assert [len(select(browser, one)) for one in (".track", ".dot")] == [1, 8]
