"""A database for one benchmark: an embedded server with its usual settings, removed afterwards."""

import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rmstore.db import Database, schema
from rmstore.db.embedded import EmbeddedServer
from rmstore.store import Store


@contextmanager
def scratch_store() -> Iterator[tuple[Store, Path]]:
    """The store, and a folder for files."""
    with tempfile.TemporaryDirectory(prefix="rmstore-benchmark-") as name:
        Path(name).chmod(0o755)
        server = EmbeddedServer(Path(name) / "home")
        server.start()
        try:
            with Store(Database(server.url, embedded=server)) as store:
                schema.upgrade(store.database)
                yield store, Path(name)
        finally:
            server.stop()


def by_the_clock(*works: Callable[[], object], rounds: int = 5) -> list[float]:
    """Median seconds of each, warm and taken in turns. The server's share is in no CPU time."""
    timings_s: list[list[float]] = [[] for _ in works]
    for _ in range(rounds + 1):
        for work, taken_s in zip(works, timings_s, strict=True):
            started_s = time.perf_counter()
            work()
            taken_s.append(time.perf_counter() - started_s)
    return [statistics.median(taken_s[1:]) for taken_s in timings_s]
