"""Group commit: whatever arrives while one transaction is written goes into the next."""

import threading
from collections import Counter
from concurrent.futures import Future, ThreadPoolExecutor

from rmstore.errors import DatabaseError
from rmstore.store import LoggedFixes
from rmstore.store.log.entries import LogEntry
from rmstore.store.log.fix_log import FixLog
from rmstore.web.replica.metrics import Metrics

_Waiting = tuple[LogEntry, Future[LoggedFixes]]


class Committer:
    """No request waits for a timer: a lone one is written at once."""

    def __init__(self, log: FixLog, metrics: Metrics) -> None:
        self._log, self._metrics = log, metrics
        self._waiting: dict[Future[LoggedFixes], LogEntry] = {}
        self._lock = threading.Lock()
        self._writer = ThreadPoolExecutor(1, "commit")

    def submit(self, entry: LogEntry) -> Future[LoggedFixes]:
        """Done once it is committed. If it is cancelled before its turn, it is never written."""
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
        """So that requests which gave up do not pile up behind a stalled transaction."""
        with self._lock:
            self._waiting.pop(future, None)

    def _write_waiting(self) -> None:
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
                else:  # The fault is in one entry, and nothing was written.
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
