"""How the service bears requests that are far too large, or that are small but very costly."""

import io
import json
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.speed.rows import Row
from benchmarks.speed.service.serving import as_npz, serving
from benchmarks.synthetic import synthetic_survey
from localizer.radio.sounder import Condition
from rmstore.store import Store

MAX_MEMORY_BYTES = 2 * 10**9
BODY_BYTES = 16 * 10**6
PALM_CELLS = 200
PALM_BATCHES, PALM_BATCH = 3, 800


def oversize_bodies(store: Store, folder: Path) -> Iterator[Row]:
    """Send each body to a service with capped memory, and ask for /healthz meanwhile."""
    refusals_s, health_s = {}, []
    with (
        serving(store, folder / "capped.log", max_memory_bytes=MAX_MEMORY_BYTES) as service,
        ThreadPoolExecutor(1) as pool,
    ):
        for name, path, body in _oversize_requests():
            refusing = pool.submit(service.ask, path, body)
            while not refusing.done():
                health_s.append(_seconds_for(200, service.ask("/healthz")))
                time.sleep(0.01)
            status, refusals_s[name] = refusing.result()
            if status not in (413, 422):
                raise RuntimeError(f"The service answered {status} to {name}.")
    slowest = max(refusals_s, key=refusals_s.__getitem__)
    yield Row(
        what=f"Slowest refusal of {len(refusals_s)} oversize bodies, with memory capped at 2 GB",
        value=refusals_s[slowest],
        unit="s",
        target=1,
        detail=f"{slowest}; slowest `/healthz` meanwhile {max(health_s):.2f} s",
    )


def behind_batches(store: Store, folder: Path) -> Row:
    """Time single requests while the only locating thread works on compressed PALM batches."""
    ref = store.ingest(synthetic_survey(PALM_CELLS), station="palm").ref
    store.train(ref, method="palm", conditions=[Condition()])
    store.promote(ref)
    one = store.simulate("palm", count=1)
    single, path = as_npz(one), "/v1/locate?station=palm"
    batch = _compressed(one[np.zeros(PALM_BATCH, int)].to_arrays())
    singles_s = []
    with (
        serving(store, folder / "palm.log", "--threads", "1") as service,
        ThreadPoolExecutor(PALM_BATCHES) as pool,
    ):
        batches = [pool.submit(service.ask, path, batch) for _ in range(PALM_BATCHES)]
        while not all(batch.done() for batch in batches):
            singles_s.append(_seconds_for(200, service.ask(path, single)))
            time.sleep(0.1)
        batches_s = max(_seconds_for(200, batch.result()) for batch in batches)
    return Row(
        what=f"Slowest single request beside {PALM_BATCHES} batches of {PALM_BATCH} for PALM",
        value=max(singles_s),
        unit="s",
        target=1,
        detail=f"median {np.median(singles_s):.2f} s; the batches took {batches_s:.1f} s",
    )


def _oversize_requests() -> Iterator[tuple[str, str, bytes]]:
    for name, body in _oversize_bodies():
        yield name, "/v1/locate?station=square", body
    for name, body in _oversize_scene_bodies():
        yield name, "/v1/track", body


def _oversize_scene_bodies() -> Iterator[tuple[str, bytes]]:
    """Make bodies in which something large is shared by many stations, or by many rows."""
    ones, frequency_hz = np.ones((10_000, 1, 2, 8), np.complex64), np.arange(8) * 30e3
    parts = dict.fromkeys(("real", "imag"), ones[:1].real.tolist())
    capture = {"csi": parts, "frequency_hz": frequency_hz.tolist()}
    stations = dict.fromkeys(map(str, range(32)), capture)
    times = {"stations": stations, "time_s": [0] * 1_500_000}
    yield "1.5 million times for 32 stations", json.dumps(times).encode()
    arrays = {"square/csi": ones, "frequency_hz": frequency_hz}
    yield "60 million packed times", _compressed(arrays | {"time_s": np.zeros(6 * 10**7, np.uint8)})
    yield "a huge name for 10,000 rows", _compressed(arrays | {"device": "x" * 100_000})


def _oversize_bodies() -> Iterator[tuple[str, bytes]]:
    def filled(key: str, item: str, size_bytes: int = BODY_BYTES) -> bytes:
        items = ",".join([item] * (size_bytes // (len(item) + 1)))
        return f'{{"{key}": [{items}]}}'.encode()

    yield "1.5 million devices", filled("device", "0", 3 * 10**6)
    yield "8 million devices", filled("device", "0")
    yield "a million unknown keys", json.dumps(dict.fromkeys(range(10**6), 0)).encode()
    yield "5 million empty lists", filled("power", "[]")
    yield "a million short rows", filled("power", "[0,0,0,0,0,0,0.5]")
    yield "250,000 rows of zeros", filled("power", "[" + "0," * 31 + "0]")
    yield "8 million samples in one row", filled("power", "0")
    long_map = {"power": np.ones((1, 16, 900_000), np.uint8), "bandwidth_hz": 1e8, "snapshots": 1}
    yield "900,000 delays", _compressed(long_map | {"delay_s": np.arange(900_000) * 5e-9})


def _compressed(arrays: dict[str, Any]) -> bytes:
    np.savez_compressed(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def _seconds_for(status: int, answer: tuple[int, float]) -> float:
    if answer[0] != status:
        raise RuntimeError(f"The service answered {answer[0]} in place of {status}.")
    return answer[1]
