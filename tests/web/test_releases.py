"""What a running service does when the live version changes."""

import threading
from dataclasses import replace

import pytest

from rmstore.store.releases import activations
from rmstore.web.replica import cache
from rmstore.web.replica.warming import array_bytes, warm_up
from tests.database import execute
from tests.scenes import courtyard
from tests.store.helpers import at_once, count, wait_until
from tests.web.helpers import npz, refusal


@pytest.fixture
def version_of(observe):
    body = npz(observe(1))
    return lambda client, station="yard": client.fixes(body, station)[0]["version"]


@pytest.fixture
def warming(monkeypatch):
    """Records which versions are warmed, and holds them back while `may_end` is clear."""

    class Warming:
        refs, may_end = [], threading.Event()

    def held_back(loaded):
        Warming.refs.append(loaded.version.ref)
        assert Warming.may_end.wait(60)
        warm_up(loaded)

    monkeypatch.setattr(cache, "warm_up", held_back)
    Warming.may_end.set()
    yield Warming
    Warming.may_end.set()


@pytest.mark.parametrize("by", ["notification", "polling"])
def test_either_way_alone_brings_a_release(by, live, serve, add_version, version_of, database_url):
    if by == "polling":
        execute(database_url, "DROP TRIGGER announce ON rmstore.activations")
    client = serve(poll_s=3600) if by == "notification" else serve()
    wait_until(lambda: count(database_url, "pg_stat_activity WHERE query LIKE 'LISTEN%'"))
    live.promote(add_version(), force=True)
    wait_until(lambda: version_of(client) == 2, timeout_s=30)
    live.rollback("yard")
    wait_until(lambda: version_of(client) == 1, timeout_s=30)


def test_the_old_version_answers_until_the_new_is_warm(
    live, serve, add_version, warming, version_of
):
    client = serve()
    warming.may_end.clear()
    live.promote(add_version(), force=True)
    wait_until(lambda: "yard@2" in warming.refs)
    assert [version_of(client) for _ in range(3)] == [1, 1, 1]
    assert client.get("/readyz").status_code == 200
    warming.may_end.set()
    wait_until(lambda: version_of(client) == 2)


def test_promotion_and_rollback_find_their_version_warm(
    live, serve, add_version, warming, version_of
):
    client = serve()
    ref = add_version()
    wait_until(lambda: client.metric("cached_versions") == 2)
    assert version_of(client) == 1
    live.promote(ref, force=True)
    wait_until(lambda: version_of(client) == 2)
    live.rollback("yard")
    wait_until(lambda: version_of(client) == 1)
    assert warming.refs == ["yard@1", "yard@2"]


def test_not_ready_until_warm_and_loaded_once(live, serve, warming, version_of):
    warming.may_end.clear()
    client = serve(wait=False)
    assert refusal(client.get("/readyz")) == (503, "unavailable")
    assert client.get("/healthz").status_code == 200

    def release():
        wait_until(lambda: client.metric("queued_requests") == 3)
        warming.may_end.set()

    assert at_once(*[lambda: version_of(client)] * 3, release) == [1, 1, 1, None]
    assert warming.refs == ["yard@1"]


def test_new_models_answer_for_the_station_only_once_promoted(live, client, trained, observe):
    def calibration(station):
        (fix,) = client.fixes(npz(observe(1)), station)
        return client.get(f"/v1/fixes/{fix['fix_id']}").json()["calibration_id"]

    assert calibration("yard@1") == 1
    live.save_trained("yard@1", [trained])
    wait_until(lambda: calibration("yard@1") == 2)
    assert calibration("yard") == 1
    live.promote("yard@1", force=True)
    wait_until(lambda: calibration("yard") == 2)


def test_a_release_that_cannot_be_loaded_leaves_the_old_one(
    live, client, trained, add_version, database_url, version_of
):
    ref = live.ingest(courtyard(), station="yard").ref
    execute(database_url, "ALTER TABLE rmstore.map_arrays DISABLE TRIGGER removed")
    execute(
        database_url, "DELETE FROM rmstore.map_arrays WHERE map_version_id = 2 AND name = 'gain_db'"
    )
    live.save_trained(ref, [trained])
    live.promote(ref, force=True)
    wait_until(lambda: client.metric("failed_reloads_total"))
    assert version_of(client) == 1
    assert refusal(client.locate(b"{}", ref)) == (500, "corrupt")
    live.promote(add_version(), force=True)
    wait_until(lambda: version_of(client) == 3, timeout_s=20)


def test_a_model_from_a_newer_rmstore_leaves_the_old_release(
    live, client, trained, version_of, monkeypatch
):
    assert version_of(client) == 1
    ref = live.ingest(courtyard(), station="yard").ref
    live.save_trained(ref, [replace(trained, model=replace(trained.model, format_version=99))])
    monkeypatch.setattr(
        activations, "load_trained", lambda *arguments: None
    )  # As it would promote.
    live.promote(ref, force=True)
    wait_until(lambda: client.metric("failed_reloads_total"), timeout_s=20)
    assert version_of(client) == 1


def test_a_pruned_version_stops_answering(live, client, add_version, version_of, observe):
    ref = add_version()
    assert version_of(client, ref) == 2
    live.prune(ref)
    wait_until(lambda: client.locate(npz(observe(1)), ref).status_code == 409)


def test_the_cache_is_bounded_and_drops_the_least_used(
    live, serve, add_version, warming, version_of
):
    for station in ("b", "c"):
        live.promote(add_version(station=station))
    cold_bytes = array_bytes(loaded := live.load("yard"))
    warm_up(loaded)
    assert array_bytes(loaded) > cold_bytes > loaded.radio_map.rays.delay_s.nbytes
    limit_bytes = int(2.5 * array_bytes(loaded))
    client = serve(cache_bytes=limit_bytes)
    for station in ("c", "yard", "c", "b", "c"):
        version_of(client, station)
        assert client.metric("cached_bytes") <= limit_bytes
    assert warming.refs == ["c@1", "b@1", "yard@1", "b@1"]
    assert version_of(serve(cache_bytes=1)) == 1


def test_a_running_service_follows_a_rename_a_move_and_a_removal(
    live, client, observe, add_version
):
    body = npz(observe(1))
    client.fixes(body)
    live.rename_station("yard", "court")
    wait_until(lambda: client.locate(body).status_code == 404)
    assert client.metric("live_version", station="yard") is None
    live.move_station("court", "city")
    assert client.fixes(body, "court")[0]["station"] == "court"
    assert "Changes of name and scene" in client.get("/console/station?name=court").text
    live.remove_station("court", fixes="delete")
    assert refusal(client.locate(body, "court")) == (404, "not_found")
    live.promote(add_version(station="court"))
    wait_until(lambda: client.locate(body, "court").is_success)
    assert client.metric("failed_reloads_total") == 0
