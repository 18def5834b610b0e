"""Noticing releases and revoked tokens: at once when the database notifies, and also by polling."""

import logging
import threading
import time
from collections.abc import Callable

from rmstore.db import Database
from rmstore.errors import DatabaseError, Error
from rmstore.store.releases.activations import CHANNEL

_log = logging.getLogger(__name__)

_STALE_S = 10.0
_LISTEN_SLICE_S = 0.25  # How soon the listener sees that the service is stopping.
_LISTEN_RETRY_S = 1.0


class Watcher:
    """Calls `refresh` after each notification and at every poll, on a thread of its own."""

    def __init__(self, database: Database, refresh: Callable[[], None], poll_s: float) -> None:
        self._database, self._refresh, self._poll_s = database, refresh, poll_s
        self._polled_at_s = time.monotonic()
        self._is_failing = False
        self._notified, self._stopping = threading.Event(), threading.Event()
        self._threads = [
            threading.Thread(target=work, daemon=True) for work in (self._poll, self._listen)
        ]

    @property
    def is_stale(self) -> bool:
        """Whether a release or a revocation may have gone unnoticed for too long."""
        return time.monotonic() - self._polled_at_s > self._poll_s + _STALE_S

    @property
    def database_is_up(self) -> bool:
        return not self._is_failing and not self.is_stale

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        self._stopping.set()
        self._notified.set()
        for thread in self._threads:
            thread.join(timeout=2)

    def _poll(self) -> None:
        while not self._stopping.is_set():
            self._notified.clear()
            try:
                self._revive_embedded_server()
                self._refresh()
            except Exception as error:
                if not self._is_failing:
                    _log.error("%s", error, exc_info=not isinstance(error, Error))
                self._is_failing = True
            else:
                if self._is_failing:
                    _log.info("The database is back.")
                self._polled_at_s, self._is_failing = time.monotonic(), False
            self._notified.wait(self._poll_s)

    def _listen(self) -> None:
        while not self._stopping.is_set():
            try:
                with self._database.session() as connection:
                    connection.execute(f"LISTEN {CHANNEL}")
                    self._notified.set()  # Catch up on what happened while nobody listened.
                    while not self._stopping.is_set():
                        for _ in connection.notifies(timeout=_LISTEN_SLICE_S):
                            self._notified.set()
            except DatabaseError:  # The poll reports it.
                self._stopping.wait(_LISTEN_RETRY_S)

    def _revive_embedded_server(self) -> None:
        """Restart an embedded server that has crashed.

        One that was stopped on purpose has removed its pid file, and is left alone.
        """
        server = self._database.embedded
        if not (self._is_failing and server) or server.is_running:
            return
        if (server.data / "postmaster.pid").exists():
            _log.warning("The embedded server has died. Starting it again.")
            server.start()
