import io
import os
import re
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import httpx
import numpy as np
from prometheus_client.parser import text_string_to_metric_families

import rmstore
from rmstore.web.server import listening
from rmstore.web.settings import Settings
from tests.store.helpers import wait_until


class Client(httpx.Client):
    def __init__(self, url, token=None):
        headers = bearer(token) if token else {}
        super().__init__(base_url=url, headers=headers, timeout=120, trust_env=False, verify=False)

    def locate(self, body, station="yard", *, key=None, headers=None, **query):
        """`body` is bytes, or else what to send as JSON."""
        headers = (headers or {}) | ({"Idempotency-Key": key} if key else {})
        content = {"json": body} if isinstance(body, dict) else {"content": body}
        query |= {"station": station}
        return self.post("/v1/locate", params=query, headers=headers, **content)

    def fixes(self, *arguments, **options):
        answer = self.locate(*arguments, **options)
        assert answer.status_code == 200, answer.text
        return answer.json()["fixes"]

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.get("/metrics").text)
        samples = (sample for family in families for sample in family.samples)
        wanted = (f"rmstore_{name}", labels)
        return next((one.value for one in samples if (one.name, one.labels) == wanted), None)

    def wait_until_ready(self):
        wait_until(lambda: self.get("/readyz").status_code == 200, timeout_s=300)


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def refusal(answer):
    assert set(answer.json()) == {"reason", "detail"}
    return answer.status_code, answer.json()["reason"]


def npz(observations, save=np.savez):
    save(stream := io.BytesIO(), **observations.to_arrays())
    return stream.getvalue()


def as_json(observations):
    def plain(array):
        if array.dtype.kind == "U":
            return array.tolist()
        if np.iscomplexobj(array):
            return {"real": plain(array.real), "imag": plain(array.imag)}
        return np.where(array != array, None, array).tolist()

    return {name: plain(array) for name, array in observations.to_arrays().items()}


@contextmanager
def serving(url, *, wait=True, **settings):
    """A real server on loopback, in a thread of this process."""
    with (
        rmstore.connect(url) as store,
        listening(store, Settings(**settings), "127.0.0.1", 0) as server,
        Client(server.url) as client,
    ):
        thread = threading.Thread(target=server.answer)
        thread.start()
        try:
            if wait:
                client.wait_until_ready()
            yield client
        finally:
            server.should_exit = True
            thread.join()


@contextmanager
def serving_process(log, *options, **environment):
    """`rmstore serve` in a process of its own. Yields its URL, and expects a clean end."""
    with log.open("w") as stream:
        process = subprocess.Popen(
            [sys.executable, "-m", "rmstore", "serve", "--port", "0", *options],
            env=os.environ | {name: str(value) for name, value in environment.items()},
            stderr=stream,
        )

    def address():
        assert process.poll() is None, log.read_text()
        return re.search(r"Serving on (\S+)", log.read_text())

    try:
        url = wait_until(address)[1]
        with Client(url) as client:
            client.wait_until_ready()
        yield url
        process.terminate()
        assert process.wait(60) == 0
        assert "Traceback" not in log.read_text()
    finally:
        process.kill()
        process.wait()


@dataclass(frozen=True)
class Exchange:
    client: int
    key: str
    sent_s: float
    answer: httpx.Response

    @cached_property
    def fixes(self):
        return self.answer.json()["fixes"] if self.answer.is_success else []


@contextmanager
def traffic(urls, body, *, token=None, station="yard"):
    """One client per URL, asking until the block ends. Yields the growing list of exchanges."""
    exchanges, done = [], threading.Event()

    def ask(number, url):
        with Client(url, token) as client:
            while not done.wait(0.05):
                key, sent_s = uuid.uuid4().hex, time.monotonic()
                answer = client.locate(body, station, key=key, device=key)
                exchanges.append(Exchange(number, key, sent_s, answer))

    with ThreadPoolExecutor(len(urls)) as pool:
        asking = [pool.submit(ask, *one) for one in enumerate(urls)]
        try:
            yield exchanges
        finally:
            done.set()
        for one in asking:
            one.result()
