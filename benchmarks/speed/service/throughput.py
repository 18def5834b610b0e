"""`rmstore serve` in a process of its own, loaded over loopback from this one.

Clients, service and database share the machine, and every fix is committed with fsync on.
"""

import json
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.measure import by_the_clock
from benchmarks.scratch import scratch_store
from benchmarks.speed.rows import Row
from benchmarks.speed.service.limits import behind_batches, oversize_bodies
from benchmarks.speed.service.serving import PATIENCE_S, Service, as_json, as_npz, load, serving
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
ROUNDS = 5


def rows() -> Iterator[Row]:
    with scratch_store() as (store, folder):
        store.ingest(synthetic_survey(CELLS), station="square")
        store.train("square@1", method="likelihood", conditions=[Condition()])
        store.promote("square@1")
        observations = store.simulate("square", count=BATCH * BATCHES)
        with serving(store, folder / "service.log") as service:
            yield from _batches(store, service, observations)
            yield _singles(store, service, observations)
        yield _singles_against_batches(store, folder, observations[:BATCH])
        yield from oversize_bodies(store, folder)
        yield behind_batches(store, folder)


def _singles_against_batches(store: Store, folder: Path, batch: Observations) -> Row:
    """Take turns between single requests and batches, so that both meet the same machine."""
    singles, batches = [as_npz(one) for one in batch], [as_npz(batch)]

    def rate(service: Service, bodies: list[bytes], clients: int) -> float:
        started_s = time.perf_counter()
        with load(service, bodies, clients) as latencies_s:
            time.sleep(SINGLES_S)
        return len(latencies_s) / (time.perf_counter() - started_s)

    with (
        serving(store, folder / "one.log", "--threads", "1") as one,
        serving(store, folder / "two.log", "--threads", "1", "--workers", "2") as two,
    ):
        rates = np.array(  # [round, single | batched | single with two workers], fixes a second
            [
                (
                    rate(one, singles, SINGLE_CLIENTS),
                    rate(one, batches, BATCH_CLIENTS) * len(batch),
                    rate(two, singles, SINGLE_CLIENTS),
                )
                for _ in range(ROUNDS)
            ]
        )
    ratios = rates[:, 0] / rates[:, 1]
    single, batched, two_workers = np.median(rates, axis=0)
    return Row(
        what=f"{SINGLE_CLIENTS} clients with one `.npz` observation each, against batches, "
        "with one locating thread",
        value=float(np.median(ratios)),
        unit="×",
        at_least=True,
        target=0.25,
        detail=f"{single:,.0f} against {batched:,.0f} fixes/s; {ROUNDS} rounds from "
        f"{ratios.min():.2f} to {ratios.max():.2f}; with `--workers 2` {two_workers:,.0f}/s",
    )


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
            send_all([as_npz(batch) for batch in batches]),
            send_all([as_json(batch) for batch in batches]),
            rounds=3,
        )
    here, npz_rate, json_rate = (len(observations) / one_s for one_s in (here_s, npz_s, json_s))
    yield Row(
        what=f"Service throughput in `.npz` batches of {BATCH}, logged, against `locate_all`",
        value=npz_rate / here,
        unit="×",
        at_least=True,
        target=0.5,
        detail=f"{npz_rate:,.0f} against {here:,.0f} fixes/s; as JSON {json_rate:,.0f}",
    )


def _singles(store: Store, service: Service, observations: Observations) -> Row:
    """Latency alone and under load; then, under the same load, how soon a release answers."""
    bodies = [as_json(one) for one in observations[:BATCH]]
    figures = []
    for clients in (1, SINGLE_CLIENTS):
        with load(service, bodies, clients) as latencies_s:
            time.sleep(SINGLES_S)
        p50_ms, p99_ms = 1e3 * np.quantile(latencies_s, [0.5, 0.99])
        rate = len(latencies_s) / SINGLES_S
        figures.append(
            f"{clients} at a time: p50 {p50_ms:.1f} ms, p99 {p99_ms:.1f} ms, {rate:,.0f}/s"
        )
    with load(service, bodies, SINGLE_CLIENTS):
        delays_s = [_release_delay_s(store, service, bodies[0]) for _ in range(RELEASES)]
    return Row(
        what=f"Slowest of {RELEASES} promotions to answer, under {SINGLE_CLIENTS} clients",
        value=max(delays_s),
        unit="s",
        target=2,
        detail=f"none failed; single JSON requests {'; '.join(figures)}",
    )


def _release_delay_s(store: Store, service: Service, body: bytes) -> float:
    """Promote a version as soon as it has a model, and time how long it takes to answer."""
    version = store.ingest(synthetic_survey(CELLS), station="square")
    store.save_trained(version.ref, store.trained("square"))
    started_s = time.perf_counter()
    store.promote(version.ref, force=True)
    with service.client() as locate:
        while json.loads(locate(body))["fixes"][0]["version"] != version.version:
            if time.perf_counter() > started_s + PATIENCE_S:
                raise RuntimeError(f"{version.ref} never answered.")
    return time.perf_counter() - started_s
