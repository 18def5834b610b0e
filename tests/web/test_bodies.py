"""What a locate request may carry, and what is too much."""

import gc
import io
import json
import socket
import weakref
import zipfile
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from localizer.radio.panel import Panel
from localizer.radio.sounder import Condition, Sounder
from rmstore.formats import read_observations
from rmstore.store.log.kept_observations import pack_observations, unpack_observations
from rmstore.web.bodies.locate_body import memory_needed, read_locate_body
from rmstore.web.bodies.plain_npz import read_small_plain_file
from rmstore.web.http.request_schemas import LocateQuery
from tests.scenes import courtyard
from tests.store.helpers import assert_same, count, wait_until
from tests.web.helpers import as_json, bearer, npz, refusal


def saved(observations, save=np.savez, **more):
    save(stream := io.BytesIO(), **observations.to_arrays() | more)
    return stream.getvalue()


def test_masses_of_small_things_are_refused_before_they_are_built(client, observe, database_url):
    with zipfile.ZipFile(many_arrays := io.BytesIO(npz(observe(1))), "a") as archive:
        for number in range(1001):
            archive.writestr(f"{number}.npy", b"")
    for body, words in [
        (b'{"device": [' + b"0," * 100_000 + b"0]}", "device has 100,001 values"),
        (json.dumps(dict.fromkeys(range(30_000), 0)).encode(), "30,000 keys and texts"),
        (b'{"power": [' + b"[]," * 100_000 + b"[]]}", "hold almost nothing"),
        (b'{"power": ' + b"[" * 5000 + b"]" * 5000 + b"}", "Invalid JSON"),
        (many_arrays.getvalue(), "over 1,000 arrays"),
        (saved(observe(1), np.savez_compressed, device=np.zeros(10**7, "S1")), "too large"),
        (saved(observe(1), device=np.zeros(10_001, int)), "too large"),
    ]:
        answer = client.locate(body)
        assert refusal(answer) == (422, "invalid")
        assert words in answer.json()["detail"]
    assert count(database_url, "rmstore.fixes") == 0


def test_a_refused_body_is_freed_without_the_garbage_collector(client, monkeypatch):
    class Parsed(dict):
        """Unlike a plain dictionary, this can have a weak reference."""

    def parse(text):
        parsed.append(weakref.ref(values := Parsed(json.loads(text))))
        return values

    parsed = []
    monkeypatch.setattr("rmstore.web.bodies.json_body.from_json", parse)
    gc.disable()
    try:
        for route in ("/v1/locate?station=yard", "/v1/fuse"):
            for body in ({"alpha": [0]}, {"power": [0], "device": [0] * 10_001}):
                assert refusal(client.post(route, json=body)) == (422, "invalid")
        wait_until(lambda: [one() for one in parsed] == [None] * 4, timeout_s=10)
    finally:
        gc.enable()


def test_an_answered_batch_is_freed_without_the_garbage_collector(client, observe, monkeypatch):
    def read_and_watch(*arguments):
        observations, options = read_locate_body(*arguments)
        watched.append(weakref.ref(observations))
        return observations, options

    watched, bodies = [], [npz(observe(count)) for count in (1, 80)]
    monkeypatch.setattr("rmstore.web.routes.locating.read_locate_body", read_and_watch)
    gc.disable()
    try:
        assert [len(client.fixes(body)) for body in bodies] == [1, 80]
        wait_until(lambda: [one() for one in watched] == [None] * 2, timeout_s=10)
    finally:
        gc.enable()


def test_a_full_batch_with_odd_names_is_within_the_limits():
    count = 10_000
    fields = {"power": [[[0] * 8]] * count, "delay_s": [n * 5e-9 for n in range(8)]}
    fields |= {"bandwidth_hz": 1e8, "snapshots": 1, "device": ['a "quoted" [name] \\'] * count}
    fields["captured_at"] = ["2026-03-01T14:30:00Z"] * count
    body = json.dumps(fields, separators=(",", ":")).encode()
    observations, options = read_locate_body(LocateQuery(station="yard"), body, 0)
    assert len(observations) == len(options["device"]) == count


def test_one_observation_is_limited_too(client, observe):
    long_map = {"power": [[1] * 8193], "delay_s": (np.arange(8193) * 5e-9).tolist()}
    long_map |= {"bandwidth_hz": 1e8, "snapshots": 1}
    tones = np.ones((1, 8, 16, 8)).tolist()  # Few values, on a comb of 60,001 subcarriers.
    sparse = {"csi": {"real": tones, "imag": tones}, "frequency_hz": [*range(0, 7000, 1000), 6e7]}
    for body, words in ((long_map, "8,193 delays"), (sparse, "7,680,128 samples")):
        answer = client.locate(body)
        assert refusal(answer) == (413, "too_large")
        assert words in answer.json()["detail"]


def test_a_compressed_body_is_weighed_by_what_it_unpacks_to(observe):
    flat = observe(100)
    flat.power[:] = 1
    assert len(body := npz(flat, np.savez_compressed)) < flat.power.nbytes / 10
    assert memory_needed(body, 10**9) >= flat.power.nbytes


def test_a_file_may_name_its_devices_and_times(live, client, observe):
    two = observe(2)
    for more, query in [
        ({"device": ["Zoë", ""], "captured_at": np.array(["2026-03-01T11", "NaT"], "M8[ns]")}, {}),
        ({"device": 7, "captured_at": "2026-03-01T12:00+01:00", "time_s": [0, 1]}, {}),
        ({"device": np.array([b"in", b"file"]), "station_sigma_s": 3e-9}, {"device": "asked"}),
    ]:
        client.fixes(saved(two, **more), **query)
    moment = datetime(2026, 3, 1, 11, tzinfo=UTC)
    assert live.sql("SELECT device, captured_at FROM fixes ORDER BY fix_id").rows == [
        *[("Zoë", moment), (None, None)],
        *[("7", moment)] * 2,
        *[("asked", None)] * 2,
    ]
    for more, words in [
        ({"device": np.array(["a", None], object)}, "pickle"),
        ({"device": ["a", "b", "c"]}, "3 device names"),
        ({"device": b"\xff"}, "UTF-8"),
        ({"captured_at": "2026-03-01T12:00"}, "no zone"),
        ({"captured_at": "noon"}, "not a time"),
        ({"captured_at": 1.7e9}, "datetime64"),
    ]:
        answer = client.locate(saved(two, **more))
        assert (refusal(answer), words in answer.json()["detail"]) == ((422, "invalid"), True), more


@pytest.mark.parametrize("piece_bytes", [1400, 10**6])
def test_a_long_head_gets_the_same_answer_however_it_arrives(client, piece_bytes):
    def answer(head):
        with socket.create_connection((client.base_url.host, client.base_url.port)) as connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for start in range(0, len(head), piece_bytes):
                connection.sendall(head[start : start + piece_bytes])
            top, _, body = connection.makefile("rb").read().partition(b"\r\n\r\n")
        return int(top.split()[1]), json.loads(body)["reason"]

    def request(devices):
        line = b"POST /v1/locate?station=yard" + b"&device=0123456789ab" * devices + b" HTTP/1.1"
        return line + b"\r\nHost: localhost\r\nConnection: close\r\n\r\n"

    assert answer(request(3000)) == (422, "invalid")  # It was read, and has no body.
    assert answer(request(3400)) == answer(request(50_000)) == (431, "too_large")
    assert answer(b"hello there\r\n\r\n") == (400, "bad_request")


def test_a_locate_token_learns_no_other_station_s_name(live, serve, observe):
    token = bearer(live.create_token("gate", ["locate"]))
    answer = serve(require_tokens=True).locate(npz(observe(1)), "nowhere@2", headers=token)
    assert refusal(answer) == (404, "not_found")
    assert ("'nowhere'" in answer.text, "yard" in answer.text) == (True, False)


def test_a_true_position_is_never_dropped_silently(client, observe):
    observations = observe(2)
    assert "warning" not in client.locate(npz(observations)).json()
    observations.y_m[1] = np.nan
    assert "only one of x_m and y_m" in client.locate(npz(observations)).json()["warning"]
    observations.y_m[1] = -np.inf
    answer = client.locate(npz(observations))
    assert refusal(answer) == (422, "invalid")
    assert "true position of observation 1" in answer.json()["detail"]


def test_a_panel_arrives_in_either_format_and_is_kept(observe):
    panel = Panel.grid(2, 2, 2, element_pattern="tr38901", downtilt_deg=6, carrier_hz=3.5e9)
    captures = observe(2, sounder=Sounder.csi(antennas=8, subcarriers=16)).with_panel(panel)
    fields = as_json(captures) | {"station_sigma_s": 3e-9, "time_s": [0, 1]}
    for body in (json.dumps(fields).encode(), npz(captures), npz(captures[0])):
        read, _ = read_locate_body(LocateQuery(station="yard"), body, 10**6)
        assert read.sounder == captures.sounder != replace(captures.sounder, panel=None)
    turned = captures.with_panel(replace(panel, element_pattern="isotropic"))
    blobs = [bytes(row) for one in (captures, turned) for row in pack_observations(one)]
    kept = [(places, batch.sounder) for places, batch in unpack_observations(blobs)]
    assert kept == [([0, 1], captures.sounder), ([2, 3], turned.sounder)]


def test_the_shortcut_reads_what_the_general_reader_does_or_nothing(observe):
    one, csi = observe(1), observe(1, sounder=Sounder.csi(antennas=4, subcarriers=16))
    for body in (
        npz(one),
        npz(csi),
        saved(one, power=np.asfortranarray(one.power.astype(">f8")), device="tag"),
    ):
        assert_same(read_small_plain_file(body), read_observations(body))
    whole = npz(one)
    damaged = whole[:3000] + bytes([whole[3000] ^ 1]) + whole[3001:]
    for body in (
        saved(csi, csi=csi.csi[0]),
        damaged,
        whole[:-30],
        npz(one, np.savez_compressed),
        saved(one, triger_s=0),
    ):
        assert read_small_plain_file(body) is None


@pytest.mark.parametrize("sounder", [Sounder(), Sounder.csi(antennas=4, subcarriers=16)], ids=str)
def test_a_station_s_later_files_are_read_without_being_parsed(observe, sounder, monkeypatch):
    bodies = [saved(one, device=f"tag {n}") for n, one in enumerate(observe(3, sounder=sounder))]
    first = read_small_plain_file(bodies[0], "repeating")
    monkeypatch.setattr("rmstore.web.bodies.plain_npz.zip_members", None)
    for body in bodies[1:]:
        later = read_small_plain_file(body, "repeating")
        assert_same(later, read_observations(body))
        assert later.sounder == first.sounder
    assert_same(first, read_observations(bodies[0]))


def test_a_file_of_the_same_length_is_not_taken_for_the_last_one(observe):
    one = observe(1)
    whole, rng = npz(one), np.random.default_rng(0)
    changed = [saved(one, snapshots=9), saved(one, delay_s=one.delay_s + 1e-9)]
    for place in rng.choice(len(whole), 300, replace=False):
        changed.append(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
    read = 0
    for body in changed:
        read_small_plain_file(whole, "changing")
        after_another = read_small_plain_file(body, "changing")
        alone = read_small_plain_file(body, f"new {hash(body)}")
        assert (after_another is None) == (alone is None)
        if alone is not None:
            assert_same(after_another, alone)
            read += 1
    assert 2 <= read < len(changed) / 2
    assert read_small_plain_file(whole, "changing") is not None
    assert read_small_plain_file(saved(one, trigger_s=[5.0]), "changing") is None


def test_a_panel_is_served_replayed_and_judged_on_its_logged_captures(store, serve):
    panel = Panel.grid(2, 2, 2, element_pattern="tr38901", downtilt_deg=6)
    sounder = Sounder.csi(subcarriers=32, panel=panel)
    for _ in range(2):
        store.ingest(courtyard(6, 5), station="yard")
    store.save_trained(
        "yard@2", store.train("yard@1", sounder, method="likelihood", conditions=[Condition()])
    )
    store.promote("yard@1")
    captures, client = store.simulate("yard", sounder, count=25), serve(keep_observations=True)
    expected = store.localizer("yard").locate_all(captures).x_m
    for body in (as_json(captures), npz(captures.with_panel(None))):
        assert [fix["x_m"] for fix in client.fixes(body)] == pytest.approx(expected, abs=0.01)
    assert "2x2x2" in client.get("/console/station?name=yard").text
    assert store.replay("yard@2").replayed == 50
    assert "on 50 logged observations" in store.promote("yard@2").evidence
