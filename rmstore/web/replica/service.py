"""One replica: its versions in memory, its threads, and the way of a request to the log."""

import asyncio
import logging
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, Self

from localizer.parallel import default_threads
from localizer.radio.observations import Observations
from rmstore.errors import DatabaseError
from rmstore.store import LoadedVersion, LoggedFixes, Store
from rmstore.store.log.entries import LogEntry, locate_entry
from rmstore.store.names import Ref
from rmstore.store.releases.activations import live_activation_ids
from rmstore.store.tokens import Token, digest_of, valid_tokens
from rmstore.web.replica.cache import VersionCache
from rmstore.web.replica.commits import Committer
from rmstore.web.replica.metrics import Metrics
from rmstore.web.replica.watcher import Watcher
from rmstore.web.settings import Settings

_log = logging.getLogger(__name__)

Parser = Callable[[], tuple[Observations, dict[str, Any]]]
"""Gives a request's observations, and its options for `locate_entry`."""


class Service:
    """Use it in a `with` block. Its coroutines all run on one event loop."""

    def __init__(self, store: Store, settings: Settings) -> None:
        self.store, self.settings, self.metrics = store, settings, Metrics()
        self._cache = VersionCache(store.database, settings.cache_bytes, self.metrics)
        self._committer = Committer(store.log, self.metrics)
        self._watcher = Watcher(store.database, self._refresh, settings.poll_s)
        self._threads = settings.threads or default_threads()
        # One to spare, so that single requests get past a large batch.
        self._locators = ThreadPoolExecutor(self._threads + 1, "locate")
        self._locating = 0
        self._tokens: dict[str, Token] = {}  # By digest: the valid ones that have been presented.
        self._preloader = threading.Thread(target=self._preload)
        self.metrics.database_up.set_function(lambda: self._watcher.database_is_up)

    def __enter__(self) -> Self:
        self._watcher.start()
        self._preloader.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._watcher.close()
        self._locators.shutdown()
        self._committer.close()
        self._cache.close()
        self._preloader.join()

    def why_not_ready(self) -> str | None:
        if not self._watcher.database_is_up:
            return "The database cannot be reached."
        return "Maps are still loading." if self._preloader.is_alive() else None

    def known_token(self, secret: str) -> Token | None:
        return self._tokens.get(digest_of(secret))

    def look_up_token(self, secret: str) -> Token | None:
        """Asks the database, so it blocks. From then on the poll watches for its revocation."""
        self._tokens.update(valid_tokens(self.store.database, [digest_of(secret)]))
        return self.known_token(secret)

    async def locate(self, station: str, parse: Parser) -> LoggedFixes:
        """Returns once the fixes are committed."""
        if self._watcher.is_stale:
            raise DatabaseError("The database has not answered this service's polls.")
        ref = Ref.parse(station)
        loaded = self._cache.get(ref) or await asyncio.shield(  # Others may wait for it too.
            asyncio.wrap_future(self._cache.load(ref))
        )
        self._locating += 1
        try:
            entry = await asyncio.wrap_future(self._locators.submit(self._entry, loaded, parse))
        finally:
            self._locating -= 1
        try:
            async with asyncio.timeout(self.settings.commit_timeout_s):
                return await asyncio.wrap_future(self._committer.submit(entry))
        except TimeoutError:
            raise DatabaseError("The log did not take the fixes in time.") from None

    def _entry(self, loaded: LoadedVersion, parse: Parser) -> LogEntry:
        observations, options = parse()
        share = max(1, self._threads // max(self._locating, 1))  # A lone batch gets every core.
        return locate_entry(loaded, observations, threads=share, **options)

    def _refresh(self) -> None:
        self._cache.refresh()
        if presented := set(self._tokens):
            for revoked in presented - valid_tokens(self.store.database, presented).keys():
                del self._tokens[revoked]

    def _preload(self) -> None:
        """Live versions, the latest releases first. Half of the cache is left for what comes."""
        try:
            live = live_activation_ids(self.store.database)
        except DatabaseError:  # The poll reports it, and requests load what they need.
            return
        for station in sorted(live, key=live.__getitem__, reverse=True):
            try:
                if error := self._cache.load(Ref(station, None)).exception():
                    _log.error("%s cannot be loaded. %s", station, error)
            except (CancelledError, RuntimeError):  # The service is stopping.
                return
            if self._cache.is_half_full:
                break
        _log.info("Ready.")
