"""How requests share the service's threads, memory and processes."""

import asyncio
import io
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from rmstore.errors import InputError
from rmstore.store.log.entries import LocateRequest
from rmstore.web.replica import diagnosis
from rmstore.web.replica.memory_budget import MemoryBudget
from rmstore.web.replica.scheduler import Scheduler
from rmstore.web.routes import locating
from rmstore.web.settings import MIB
from tests.store.helpers import assert_same, count, wait_until
from tests.web.helpers import Client, npz, serving_process


@pytest.fixture
def scheduler():
    """One thread that is not yet started, so that a test can queue requests first."""
    scheduler = Scheduler(1)
    yield scheduler
    scheduler.close()


@pytest.fixture
def calls(monkeypatch):
    """How many observations each call of the localizer had, in order."""
    sizes, locate = [], LocateRequest.locate

    def recording(self, observations, threads):
        sizes.append(len(observations))
        return locate(self, observations, threads)

    monkeypatch.setattr(LocateRequest, "locate", recording)
    return sizes


def test_a_single_request_waits_for_slices_and_not_for_batches(live, observe, scheduler, calls):
    loaded, batch = live.load("yard"), observe(5 * 64 + 10)
    submit = lambda one: scheduler.submit(partial(LocateRequest.checked, loaded, one))  # noqa: E731
    batches, single = [submit(batch) for _ in range(3)], submit(batch[0])
    scheduler.start()
    for future in batches:
        assert_same(future.result()[1].fixes, loaded.localizer.locate_all(batch))
    assert len(single.result()[1].fixes) == 1
    assert calls.index(1) <= 6 < len(calls) == 19


def test_single_requests_are_located_together_and_get_their_own_fixes(
    live, observe, scheduler, calls, monkeypatch
):
    monkeypatch.setattr("rmstore.web.replica.scheduler._ARRIVALS_TURN_S", 60)
    loaded, observations = live.load("yard"), observe(6)
    observations.power[2] = float("nan")
    alphas = [0.1, 0.1, 0.1, 0.3, 0.1, 7.0]
    futures = [
        scheduler.submit(partial(LocateRequest.checked, loaded, one, alpha=alpha))
        for one, alpha in zip(observations, alphas, strict=True)
    ]
    scheduler.start()
    with pytest.raises(InputError, match="alpha"):
        futures.pop().result()
    for future, one, alpha in zip(futures, observations, alphas, strict=False):
        assert_same(future.result()[1].fixes, loaded.localizer.locate_all(one, alpha=alpha))
    assert calls[:2] == [4, 1]


def test_health_answers_while_a_body_is_being_read(client, observe, monkeypatch):
    begun, may_end, read = threading.Event(), threading.Event(), locating.read_locate_body

    def slowly(*arguments):
        begun.set()
        assert may_end.wait(60)
        return read(*arguments)

    monkeypatch.setattr(locating, "read_locate_body", slowly)
    with ThreadPoolExecutor(1) as pool:
        asking = pool.submit(client.locate, b"{}")
        assert begun.wait(60)
        health = client.get("/healthz", timeout=30)
        may_end.set()
    assert (health.status_code, asking.result().status_code) == (200, 422)


def test_large_bodies_wait_for_memory_and_small_ones_do_not():
    budget, events = MemoryBudget(20 * MIB), []

    async def request(name, size_mib):
        async with budget.reserve(size_mib * MIB):
            events.append(f"+{name}")
            await asyncio.sleep(0)
            events.append(f"-{name}")

    async def together():
        await asyncio.gather(request("a", 10), request("b", 10), request("c", 10), request("d", 1))

    asyncio.run(together())
    assert events == ["+a", "+b", "+d", "-a", "-b", "-d", "+c", "-c"]


def test_workers_share_a_port_and_one_that_dies_is_replaced(live, observe, database_url, tmp_path):
    body = npz(observe(1))

    arrays = observe(1).to_arrays()
    np.savez(stream := io.BytesIO(), trigger=arrays.pop("trigger_s"), **arrays)
    misnamed = stream.getvalue()

    def samples(name):
        with Client(url) as client:
            families = text_string_to_metric_families(client.get("/metrics").text)
            return [one for family in families for one in family.samples if one.name == name]

    def ask():
        with Client(url) as client:  # A new connection may reach either worker.
            return client.fixes(body)

    with serving_process(tmp_path / "log", "--workers", "2") as url:
        for _ in range(8):
            ask()
        with Client(url) as client:
            for _ in range(2):  # Python would show a warning only the first time.
                assert "trigger_ns" in client.locate(misnamed).json()["warning"]
        wait_until(lambda: sum(one.value for one in samples("rmstore_fixes_total")) == 10)
        assert [one.labels["worker"] for one in samples("rmstore_live_version")] == ["0", "1"]
        (parent,) = [one for one in psutil.Process().children() if "--workers" in one.cmdline()]
        workers = lambda: [c for c in parent.children() if "spawn_main" in str(c.cmdline())]  # noqa: E731
        workers()[0].kill()
        wait_until(lambda: "Starting it again" in (tmp_path / "log").read_text())
        ask()
        last = wait_until(lambda: len(workers()) == 2 and workers())
    assert not any(one.is_running() for one in last)
    assert count(database_url, "rmstore.fixes") == 11


def test_a_flagged_batch_is_told_its_slip(client, observe):
    observations = observe(24)
    mirrored = observations.with_values(power=np.roll(observations.power[:, ::-1], 1, axis=1))
    assert "warning" not in client.locate(npz(observations)).json()
    assert "fit the map if" in client.locate(npz(mirrored)).json()["warning"]


def test_a_search_for_a_slip_holds_up_no_other_request(live, serve, observe, monkeypatch):
    begun, may_end = threading.Event(), threading.Event()

    def slow_and_faulty(localizer, observations, fixes):
        if len(fixes) > 1:
            begun.set()
            may_end.wait(60)
        raise RuntimeError

    monkeypatch.setattr(diagnosis, "explain_flagged", slow_and_faulty)
    client, broken = serve(threads=1), observe(8)
    broken.power[:] = np.nan
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(client.fixes, npz(broken))
        assert begun.wait(60)
        second, single = client.locate(npz(broken)), client.fixes(npz(broken[0]))
        may_end.set()
    assert "no time to look for the cause" in second.json()["warning"]
    assert (len(first.result()), len(single)) == (8, 1)
