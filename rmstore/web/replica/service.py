"""One service process: its versions in memory, its threads, and a request's way into the log."""

import asyncio
import logging
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial
from typing import Any, Self

from prometheus_client import generate_latest

from localizer.parallel import default_threads
from rmstore.errors import DatabaseError
from rmstore.store import LoadedVersion, LoggedFixes, LoggedSceneFixes, Store
from rmstore.store.log.entries import LocateRequest, LogEntry
from rmstore.store.names import Ref
from rmstore.store.releases.activations import live_activation_ids
from rmstore.store.tokens import Token, digest_of, valid_tokens
from rmstore.web.replica.cache import VersionCache
from rmstore.web.replica.commits import Committer
from rmstore.web.replica.diagnosis import Diagnosis
from rmstore.web.replica.drift import DriftMonitor
from rmstore.web.replica.fusing import Fusing, SceneRequest
from rmstore.web.replica.handover import Handover
from rmstore.web.replica.memory_budget import MemoryBudget
from rmstore.web.replica.metrics import Metrics, drift_metrics
from rmstore.web.replica.scheduler import Scheduler
from rmstore.web.replica.siblings import Seat, Siblings
from rmstore.web.replica.watcher import Watcher
from rmstore.web.settings import Settings

_log = logging.getLogger(__name__)

_LARGEST_BATCHES_AT_ONCE = 4


class Service:
    """The state behind the routes. Use it in a `with` block, and from a single event loop."""

    def __init__(self, store: Store, settings: Settings, seat: Seat | None = None) -> None:
        self.store, self.settings, self.metrics = store, settings, Metrics()
        self._cache = VersionCache(store.database, settings.cache_bytes, self.metrics)
        self._committer = Committer(store.log, self.metrics)
        self._watcher = Watcher(store.database, self._refresh, settings.poll_s)
        self.drift = DriftMonitor(store.database)
        self._handover, self._diagnosis = Handover(), Diagnosis()
        self._scheduler = Scheduler(settings.threads or default_threads())
        self._memory = MemoryBudget(_LARGEST_BATCHES_AT_ONCE * settings.max_unpacked_bytes)
        self._fusing = Fusing(store, self._take_turn, settings.commit_timeout_s)
        # The valid tokens that clients have presented, by hash.
        self._tokens: dict[str, Token] = {}
        self._preloader = threading.Thread(target=self._preload)
        self._siblings = seat and Siblings(seat, self.metrics.registry, lambda: self._is_warm)
        self.metrics.database_up.set_function(lambda: self._watcher.database_is_up)

    def __enter__(self) -> Self:
        self._scheduler.start()
        self._watcher.start()
        self._preloader.start()
        if self._siblings:
            self._siblings.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._siblings:
            self._siblings.close()
        self._watcher.close()
        self._scheduler.close()
        self._diagnosis.close()
        self._committer.close()
        self._cache.close()
        self._preloader.join()

    def why_not_ready(self) -> str | None:
        if not self._watcher.database_is_up:
            return "The database cannot be reached."
        is_warm = self._is_warm and (not self._siblings or self._siblings.all_are_warm)
        return None if is_warm else "Maps are still loading."

    def metrics_text(self) -> bytes:
        """Render the metrics of all workers and the stations' drift. This may block for seconds."""
        drifting = drift_metrics(self.drift.reasons())
        return generate_latest(self._siblings or self.metrics.registry) + generate_latest(drifting)

    @property
    def _is_warm(self) -> bool:
        return not self._preloader.is_alive()

    def known_token(self, secret: str) -> Token | None:
        return self._tokens.get(digest_of(secret))

    def look_up_token(self, secret: str) -> Token | None:
        """Look a token up in the database, which blocks.

        The poll then watches for its revocation.
        """
        self._tokens.update(valid_tokens(self.store.database, [digest_of(secret)]))
        return self.known_token(secret)

    async def locate(
        self, station: str, read: Callable[[LoadedVersion], LocateRequest], size_bytes: int
    ) -> tuple[LoggedFixes, str | None]:
        """Locate a request and commit its fixes. Returns them, and a warning if there is one.

        `read` is called on a locating thread, once there is memory for `size_bytes`.
        """
        loaded = await self._loaded(station)
        async with self._memory.reserve(size_bytes):
            with self._committer.expecting():
                submitted = self._scheduler.submit(partial(read, loaded))
                request, entry = await self._handover.result(submitted)
            logged = await self._commit(entry)
            # A retry gets the first try's fixes, which may be from another version than `loaded`.
            return logged, None if logged.repeated else await self._diagnosis.warning(
                request, entry.fixes
            )

    async def fuse(
        self, read: Callable[[], SceneRequest], size_bytes: int
    ) -> tuple[LoggedSceneFixes, str | None]:
        """Like `locate`, for a request to fuse or track. Only the stations it names are loaded."""
        async with self._memory.reserve(size_bytes):
            request = await self._take_turn(read)
            stations = {name: await self._loaded(name) for name in request.captures.by_station}
            return await self._fusing.answer(request, stations)

    async def _take_turn(self, step: Callable[[], Any]) -> Any:
        return await self._handover.result(self._scheduler.submit_step(step))

    async def _loaded(self, station: str) -> LoadedVersion:
        if self._watcher.is_stale:
            raise DatabaseError("The database has not answered this service's polls.")
        ref = Ref.parse(station)
        # The load is shielded from a cancellation, because other requests may wait for it too.
        return self._cache.get(ref) or await asyncio.shield(
            asyncio.wrap_future(self._cache.load(ref))
        )

    async def _commit(self, entry: LogEntry) -> LoggedFixes:
        try:
            async with asyncio.timeout(self.settings.commit_timeout_s):
                return await self._handover.result(self._committer.submit(entry))
        except TimeoutError:
            raise DatabaseError("The log did not take the fixes in time.") from None

    def _refresh(self) -> None:
        self._cache.refresh()
        if presented := set(self._tokens):
            for revoked in presented - valid_tokens(self.store.database, presented).keys():
                del self._tokens[revoked]

    def _preload(self) -> None:
        """Load live versions, the latest releases first, until the cache is half full."""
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
