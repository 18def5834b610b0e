"""`rmstore serve` in a process of its own, loaded over loopback from this one.

Clients, service and database share the machine, and every fix is committed with fsync on.
"""

import io
import json
import re
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import by_the_clock
from benchmarks.scratch import scratch_store
from benchmarks.speed.rows import Row
from benchmarks.synthetic import synthetic_survey
from localizer.radio.observations import Observations
from localizer.radio.sounder import Condition
from rmstore.store import Store

CELLS = 2000
BATCH = 256
BATCHES = 8
BATCH_CLIENTS = 4
SINGLE_CLIENTS = 16
SINGLES_S = 4.0
RELEASES = 6
_PATIENCE_S = 240  # The first start on a machine compiles.


@dataclass(frozen=True)
class Service:
    port: int
    token: str

    @contextmanager
    def client(self) -> Iterator[Callable[[bytes], bytes]]:
        """Asks over one connection, with a token and a key. Any refusal ends the benchmark."""

        def locate(body: bytes) -> bytes:
            headers = {"Authorization": f"Bearer {self.token}", "Idempotency-Key": uuid.uuid4().hex}
            connection.request("POST", "/v1/locate?station=square", body, headers)
            answer = connection.getresponse()
            if answer.status != 200:
                raise RuntimeError(f"The service answered {answer.status}: {answer.read()!r}")
            return answer.read()

        with closing(HTTPConnection("127.0.0.1", self.port, timeout=_PATIENCE_S)) as connection:
            yield locate


def rows() -> Iterator[Row]:
    with scratch_store() as (store, folder):
        store.ingest(synthetic_survey(CELLS), station="square")
        store.train("square@1", method="likelihood", conditions=[Condition()])
        store.promote("square@1")
        observations = store.simulate("square", count=BATCH * BATCHES)
        with _serving(store, folder / "service.log") as service:
            yield from _batches(store, service, observations)
            yield _singles(store, service, observations)


def _batches(store: Store, service: Service, observations: Observations) -> Iterator[Row]:
    batches = [observations[start : start + BATCH] for start in range(0, len(observations), BATCH)]

    def send_all(bodies: list[bytes]) -> Callable[[], object]:
        def send(first: int) -> None:
            with service.client() as locate:
                for body in bodies[first::BATCH_CLIENTS]:
                    locate(body)

        return lambda: list(pool.map(send, range(BATCH_CLIENTS)))

    localizer = store.localizer("square")
    with ThreadPoolExecutor(BATCH_CLIENTS) as pool:
        here_s, npz_s, json_s = by_the_clock(
            lambda: localizer.locate_all(observations),
            send_all([_npz(batch) for batch in batches]),
            send_all([_json(batch) for batch in batches]),
            rounds=3,
        )
    here, as_npz, as_json = (len(observations) / one_s for one_s in (here_s, npz_s, json_s))
    yield Row(
        what=f"Service throughput in `.npz` batches of {BATCH}, logged, against `locate_all`",
        value=as_npz / here,
        unit="×",
        at_least=True,
        target=0.5,
        detail=f"{as_npz:,.0f} against {here:,.0f} fixes/s; as JSON {as_json:,.0f}",
    )


def _singles(store: Store, service: Service, observations: Observations) -> Row:
    """Latency alone and under load; then, under the same load, how soon a release answers."""
    bodies = [_json(one) for one in observations[:BATCH]]
    figures = []
    for clients in (1, SINGLE_CLIENTS):
        with _load(service, bodies, clients) as latencies_s:
            time.sleep(SINGLES_S)
        p50_ms, p99_ms = 1e3 * np.quantile(latencies_s, [0.5, 0.99])
        rate = len(latencies_s) / SINGLES_S
        figures.append(
            f"{clients} at a time: p50 {p50_ms:.1f} ms, p99 {p99_ms:.1f} ms, {rate:,.0f}/s"
        )
    with _load(service, bodies, SINGLE_CLIENTS):
        delays_s = [_release_delay_s(store, service, bodies[0]) for _ in range(RELEASES)]
    return Row(
        what=f"Slowest of {RELEASES} promotions to answer, under {SINGLE_CLIENTS} clients",
        value=max(delays_s),
        unit="s",
        target=2,
        detail=f"none failed; single JSON requests {'; '.join(figures)}",
    )


def _release_delay_s(store: Store, service: Service, body: bytes) -> float:
    """Promoted as soon as it has a model, so that loading and warming it are in the delay."""
    version = store.ingest(synthetic_survey(CELLS), station="square")
    store.save_trained(version.ref, store.trained("square"))
    started_s = time.perf_counter()
    store.promote(version.ref, force=True)
    with service.client() as locate:
        while json.loads(locate(body))["fixes"][0]["version"] != version.version:
            if time.perf_counter() > started_s + _PATIENCE_S:
                raise RuntimeError(f"{version.ref} never answered.")
    return time.perf_counter() - started_s


@contextmanager
def _load(service: Service, bodies: list[bytes], clients: int) -> Iterator[list[float]]:
    """Each client sends its next request as soon as it has an answer."""
    latencies_s: list[float] = []
    done = threading.Event()

    def ask() -> None:
        with service.client() as locate:
            while not done.is_set():
                started_s = time.perf_counter()
                locate(bodies[len(latencies_s) % len(bodies)])
                latencies_s.append(time.perf_counter() - started_s)

    with ThreadPoolExecutor(clients) as pool:
        asking = [pool.submit(ask) for _ in range(clients)]
        try:
            yield latencies_s
        finally:
            done.set()
        for one in asking:
            one.result()


@contextmanager
def _serving(store: Store, log: Path) -> Iterator[Service]:
    token = store.create_token("benchmark", ["locate"])
    words = ["--db", store.database.url(), "serve", "--port", "0", "--require-tokens"]
    with (
        log.open("w") as stream,
        subprocess.Popen([sys.executable, "-m", "rmstore", *words], stderr=stream) as process,
    ):
        try:
            deadline_s = time.monotonic() + _PATIENCE_S
            while not (found := re.search(r"127\.0\.0\.1:(\d+)", log.read_text())):
                if process.poll() is not None or time.monotonic() > deadline_s:
                    raise RuntimeError(f"The service did not start: {log.read_text()}")
                time.sleep(0.1)
            yield Service(int(found[1]), token)
        finally:
            process.terminate()


def _npz(observations: Observations) -> bytes:
    arrays: dict[str, Any] = observations.to_arrays()
    np.savez(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def _json(observations: Observations) -> bytes:
    arrays = observations.to_arrays()
    return json.dumps({name: array.tolist() for name, array in arrays.items()}).encode()
