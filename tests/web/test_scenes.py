"""Fusing and tracking over HTTP, and the console's page of a scene."""

import io
import re
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from rmstore.store import Georeference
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
    assert client.get("/v1/position?scene=yard&device=nobody").status_code == 404
    reader = bearer(network.create_token("reader", ["read"]))
    guarded = serve(require_tokens=True)
    for route in ("/v1/fuse", "/v1/track"):
        assert refusal(guarded.post(route, json=good, headers=reader)) == (403, "forbidden")
    for route in ("/v1/position", "/v1/track", "/console/scene"):
        assert guarded.get(route).status_code == 401
    assert count(database_url, "rmstore.scene_fixes") == 0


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
