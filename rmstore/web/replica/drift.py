"""The stations' drift, for the console and the metrics, at a bounded cost to the database."""

import logging
import math
import threading
import time

from rmstore.db import Database
from rmstore.errors import DatabaseError
from rmstore.store.reading.drift import drift_reasons

_log = logging.getLogger(__name__)

_QUERY_LIMIT_S = 60.0
_WAIT_S = 2.0
_REUSE_FACTOR = 20  # An answer is used for this many times as long as its query took.


class DriftMonitor:
    """Asks the database only when someone wants to know. Safe to share between threads."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._reasons: dict[str, str | None] = {}
        self._fresh_until_s = -math.inf
        self._query: threading.Thread | None = None
        self._lock = threading.Lock()

    def reasons(self) -> dict[str, str | None]:
        """Return why each station drifts, or None if it does not. This blocks for up to 2 s.

        On a large log the query takes longer than that, and the answer is the previous one.
        """
        with self._lock:
            is_running = self._query is not None and self._query.is_alive()
            if is_running or time.monotonic() < self._fresh_until_s:
                return self._reasons
            # As a daemon, a slow query cannot keep the process from ending.
            query = self._query = threading.Thread(target=self._read, daemon=True)
            query.start()
        query.join(_WAIT_S)
        return self._reasons

    def _read(self) -> None:
        started_s = time.monotonic()
        try:
            reasons = drift_reasons(self._database, _QUERY_LIMIT_S)
        except DatabaseError:  # The poll reports an outage.
            return
        if reasons is None:
            _log.warning("Drift is not shown: its query takes over %g s.", _QUERY_LIMIT_S)
        self._reasons, now_s = reasons or {}, time.monotonic()
        self._fresh_until_s = now_s + _REUSE_FACTOR * (now_s - started_s)
