"""Group commit: whatever arrives while one transaction is written goes into the next."""

import threading
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

from rmstore.errors import DatabaseError
from rmstore.store import LoggedFixes
from rmstore.store.log.entries import LogEntry
from rmstore.store.log.fix_log import FixLog
from rmstore.web.replica.metrics import Metrics

_Waiting = tuple[LogEntry, Future[LoggedFixes]]


_GATHERING_S = 0.008


class Committer:
    """Writes to the log on a thread of its own.

    A commit costs more than a fix. So while other requests are still being located, a commit waits
    a few milliseconds for them to join it. A lone request is written at once.
    """

    def __init__(self, log: FixLog, metrics: Metrics) -> None:
        self._log, self._metrics = log, metrics
        self._waiting: dict[Future[LoggedFixes], LogEntry] = {}
        self._lock = threading.Lock()
        self._writer = ThreadPoolExecutor(1, "commit")
        self._expected = 0
        self._none_expected = threading.Event()
        self._none_expected.set()

    @contextmanager
    def expecting(self) -> Iterator[None]:
        """Tell the writer that an entry is being made during this block. For one thread only."""
        self._expected += 1
        self._none_expected.clear()
        try:
            yield
        finally:
            self._expected -= 1
            if not self._expected:
                self._none_expected.set()

    def submit(self, entry: LogEntry) -> Future[LoggedFixes]:
        """Queue an entry, and return a future that is done once it is committed.

        An entry whose future is cancelled before its turn is never written.
        """
        future: Future[LoggedFixes] = Future()
        with self._lock:
            if not self._waiting:
                self._writer.submit(self._write_waiting)
            self._waiting[future] = entry
        future.add_done_callback(self._forget)
        return future

    def close(self) -> None:
        self._writer.shutdown()

    def _forget(self, future: Future[LoggedFixes]) -> None:
        """Drop a finished or cancelled entry, so that none pile up behind a stalled transaction."""
        with self._lock:
            self._waiting.pop(future, None)

    def _write_waiting(self) -> None:
        self._none_expected.wait(_GATHERING_S)
        with self._lock:
            taken, self._waiting = self._waiting, {}
        if group := [(e, f) for f, e in taken.items() if f.set_running_or_notify_cancel()]:
            self._write(group)

    def _write(self, group: list[_Waiting]) -> None:
        try:
            with self._metrics.commit_seconds.time():
                results = self._log.append([entry for entry, _ in group])
        except Exception as error:
            for waiting in group:
                if isinstance(error, DatabaseError) or len(group) == 1:
                    waiting[1].set_exception(error)
                else:  # One entry is at fault and nothing was written, so try each by itself.
                    self._write([waiting])
            return
        self._metrics.commit_requests.observe(len(group))
        for (_, future), result in zip(group, results, strict=True):
            if isinstance(result, Exception):
                future.set_exception(result)
            else:
                self._count(result)
                future.set_result(result)

    def _count(self, logged: LoggedFixes) -> None:
        if not logged.repeated:
            for status, count in Counter(logged.fixes.status.tolist()).items():
                self._metrics.fixes.labels(logged.station, status).inc(count)
