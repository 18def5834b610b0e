"""Running `rmstore serve` in a process of its own, and being its client."""

import io
import json
import re
import resource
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

from localizer.radio.observations import Observations
from rmstore.store import Store

PATIENCE_S = 240  # The first start on a machine compiles.


@dataclass(frozen=True)
class Service:
    port: int
    token: str

    def ask(self, path: str, body: bytes | None = None) -> tuple[int, float]:
        """Send one request on a new connection. Returns its status and the seconds it took."""
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_S)) as connection:
            headers, started_s = {"Authorization": f"Bearer {self.token}"}, time.perf_counter()
            connection.request("GET" if body is None else "POST", path, body, headers)
            answer = connection.getresponse()
            answer.read()
            return answer.status, time.perf_counter() - started_s

    @contextmanager
    def client(self) -> Iterator[Callable[[bytes], bytes]]:
        """Yield a function that locates over one connection. Any refusal ends the benchmark."""

        def locate(body: bytes) -> bytes:
            headers = {"Authorization": f"Bearer {self.token}", "Idempotency-Key": uuid.uuid4().hex}
            connection.request("POST", "/v1/locate?station=square", body, headers)
            answer = connection.getresponse()
            if answer.status != 200:
                raise RuntimeError(f"The service answered {answer.status}: {answer.read()!r}")
            return answer.read()

        with closing(HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_S)) as connection:
            yield locate


@contextmanager
def load(service: Service, bodies: list[bytes], clients: int) -> Iterator[list[float]]:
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
def serving(
    store: Store, log: Path, *options: str, max_memory_bytes: int | None = None
) -> Iterator[Service]:
    """Yield the service once it is ready. Its memory can be capped as with `ulimit -v`."""

    def cap_memory() -> None:
        if max_memory_bytes:
            resource.setrlimit(resource.RLIMIT_AS, (max_memory_bytes, max_memory_bytes))

    token = store.create_token(uuid.uuid4().hex, ["locate"])
    words = ["--db", store.database.url(), "serve", "--port", "0", "--require-tokens"]
    with (
        log.open("w") as stream,
        subprocess.Popen(
            [sys.executable, "-m", "rmstore", *words, *options],
            stderr=stream,
            preexec_fn=cap_memory,
        ) as process,
    ):
        try:
            deadline_s = time.monotonic() + PATIENCE_S
            while not (service := _if_ready(log.read_text(), token)):
                if process.poll() is not None or time.monotonic() > deadline_s:
                    raise RuntimeError(f"The service did not start: {log.read_text()}")
                time.sleep(0.1)
            yield service
        finally:
            process.terminate()


def _if_ready(log_text: str, token: str) -> Service | None:
    if not (found := re.search(r"127\.0\.0\.1:(\d+)", log_text)):
        return None
    service = Service(int(found[1]), token)
    return service if service.ask("/readyz")[0] == 200 else None


def as_npz(observations: Observations) -> bytes:
    arrays: dict[str, Any] = observations.to_arrays()
    np.savez(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def as_json(observations: Observations) -> bytes:
    arrays = observations.to_arrays()
    return json.dumps({name: array.tolist() for name, array in arrays.items()}).encode()
