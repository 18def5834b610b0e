"""The versions in memory. Each is loaded once, and answers only when it is warm."""

import logging
import math
import threading
import time
from collections import OrderedDict
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

from rmstore.db import Database
from rmstore.errors import ConflictError, CorruptError, DatabaseError, Error, NotFoundError
from rmstore.store import LoadedVersion
from rmstore.store.models.loading import load_version, resolve
from rmstore.store.names import Ref
from rmstore.store.releases.stamps import Stamp, read_stamps
from rmstore.web.replica.metrics import Metrics
from rmstore.web.replica.warming import array_bytes, warm_up

_log = logging.getLogger(__name__)

_LOADERS = 4
_RETRY_BROKEN_S = 30.0

_Key = tuple[int, ...]  # A version's id, then those of its calibrations.


@dataclass(frozen=True)
class _Held:
    loaded: LoadedVersion
    size_bytes: int


@dataclass
class _Meaning:
    """What a ref stands for."""

    key: _Key
    tried: Stamp | None  # Its station's, at the last attempt to load it.
    retry_at_s: float = math.inf  # If that attempt failed.


class VersionCache:
    """The least recently used go first, but never the last one. Safe to share between threads.

    Versions are held by content, so a replaced one stays while there is room, ready for a rollback.
    """

    def __init__(self, database: Database, max_bytes: int, metrics: Metrics) -> None:
        self._database, self._max_bytes, self._metrics = database, max_bytes, metrics
        self._held: OrderedDict[_Key, _Held] = OrderedDict()
        self._held_bytes = 0
        self._meanings: dict[Ref, _Meaning] = {}
        self._loading: dict[Ref, Future[LoadedVersion]] = {}
        self._lock = threading.RLock()
        self._loaders = ThreadPoolExecutor(_LOADERS, "load")
        metrics.cached_versions.set_function(lambda: len(self._held))
        metrics.cached_bytes.set_function(lambda: self._held_bytes)

    @property
    def is_half_full(self) -> bool:
        return 2 * self._held_bytes >= self._max_bytes

    def get(self, ref: Ref) -> LoadedVersion | None:
        with self._lock:
            if (meaning := self._meanings.get(ref)) is None:
                return None
            self._held.move_to_end(meaning.key)
            return self._held[meaning.key].loaded

    def load(self, ref: Ref) -> Future[LoadedVersion]:
        """What the ref means now. Until that is warm, `get` gives what it meant before."""
        with self._lock:
            if ref not in self._loading:
                self._loading[ref] = self._loaders.submit(self._load, ref)
            return self._loading[ref]

    def refresh(self) -> None:
        """Start loading whatever has changed, and what is likely to be promoted next."""
        with self._lock:
            meanings = {k: v for k, v in self._meanings.items() if k not in self._loading}
        with self._database.transaction() as connection:
            stamps = read_stamps(connection, {ref.station for ref in meanings})
        for ref, meaning in meanings.items():
            stamp = stamps.get(ref.station)
            if stamp != meaning.tried or time.monotonic() >= meaning.retry_at_s:
                meaning.tried, meaning.retry_at_s = stamp, math.inf
                self.load(ref)
                if ref.version is None and stamp:
                    self._anticipate(Ref(ref.station, stamp.last_trained_version), meaning.key)

    def close(self) -> None:
        self._loaders.shutdown(cancel_futures=True)

    def _anticipate(self, candidate: Ref, live: _Key) -> None:
        """A large map takes longer to load than a promotion may, so it is loaded once trained."""
        with self._lock:
            if (held := self._held.get(live)) and (
                self._held_bytes + held.size_bytes <= self._max_bytes
            ):
                self.load(candidate)

    def _load(self, ref: Ref) -> LoadedVersion:
        try:
            meaning, held = self._fetch(ref)
            with self._lock:
                self._keep(ref, meaning, held)
            return held.loaded
        except Exception as error:
            self._note_failure(ref, error)
            raise
        finally:
            with self._lock:
                del self._loading[ref]

    def _fetch(self, ref: Ref) -> tuple[_Meaning, _Held]:
        with self._database.transaction(snapshot=True) as connection:
            version, calibration_ids = resolve(connection, str(ref))
            stamp = read_stamps(connection, [ref.station]).get(ref.station)
            meaning = _Meaning((version.id, *calibration_ids), stamp)
            if held := self._held.get(meaning.key):
                return meaning, held
            loaded = load_version(connection, version, calibration_ids)
        warm_up(loaded)
        return meaning, _Held(loaded, array_bytes(loaded))

    def _keep(self, ref: Ref, meaning: _Meaning, held: _Held) -> None:
        before, self._meanings[ref] = self._meanings.get(ref), meaning
        if meaning.key not in self._held:
            self._held[meaning.key] = held
            self._held_bytes += held.size_bytes
        if before is None or before.key != meaning.key:
            self._held.move_to_end(meaning.key)
            if ref.version is None:
                self._metrics.live_version.labels(ref.station).set(held.loaded.version.version)
                _log.info("%s is live.", held.loaded.version.ref)
        while self._held_bytes > self._max_bytes and len(self._held) > 1:
            self._evict(next(iter(self._held)))

    def _evict(self, key: _Key) -> None:
        self._held_bytes -= self._held.pop(key).size_bytes
        for ref in [ref for ref, meaning in self._meanings.items() if meaning.key == key]:
            del self._meanings[ref]
            if ref.version is None:
                self._metrics.live_version.remove(ref.station)

    def _note_failure(self, ref: Ref, error: Exception) -> None:
        """A first load's failure goes to the request that asked. A reload has nobody waiting."""
        with self._lock:
            if (meaning := self._meanings.get(ref)) is None:
                return
            # It was pruned, which a live version never is.
            if ref.version is not None and isinstance(error, ConflictError | NotFoundError):
                del self._meanings[ref]
                return
            is_outage = isinstance(error, DatabaseError) and not isinstance(error, CorruptError)
            meaning.retry_at_s = time.monotonic() + (0 if is_outage else _RETRY_BROKEN_S)
        self._metrics.failed_reloads.inc()
        unexpected = None if isinstance(error, Error) else error
        _log.error("%s keeps its earlier version. %s", ref, error, exc_info=unexpected)
