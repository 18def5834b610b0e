"""The map versions that a service process holds in memory.

Each is loaded once, and is used only after it has been warmed up with a few fixes.
"""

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

# The station's and the scene's names, which may change; the version's id; its calibrations' ids.
_Key = tuple[str, str, int, tuple[int, ...]]


@dataclass(frozen=True)
class _Entry:
    """A version in memory, and its size."""

    loaded: LoadedVersion
    size_bytes: int


@dataclass
class _Resolution:
    """Which entry of the cache a ref, such as `north` or `north@2`, currently resolves to."""

    key: _Key
    stamp_at_load: Stamp | None  # The station's stamp when the ref was last loaded, or tried.
    retry_at_s: float = math.inf  # When to try again, if that failed.


class VersionCache:
    """A cache that evicts the least recently used version, but always keeps one.

    Entries are keyed by version and calibrations, not by ref. So a version that is no longer live
    stays while there is room, and a rollback finds it loaded. The cache is safe to share between
    threads.
    """

    def __init__(self, database: Database, max_bytes: int, metrics: Metrics) -> None:
        self._database, self._max_bytes, self._metrics = database, max_bytes, metrics
        self._entries: OrderedDict[_Key, _Entry] = OrderedDict()
        self._total_bytes = 0
        self._resolutions: dict[Ref, _Resolution] = {}
        self._loading: dict[Ref, Future[LoadedVersion]] = {}
        self._lock = threading.RLock()
        self._loaders = ThreadPoolExecutor(_LOADERS, "load")
        metrics.cached_versions.set_function(lambda: len(self._entries))
        metrics.cached_bytes.set_function(lambda: self._total_bytes)

    @property
    def is_half_full(self) -> bool:
        return 2 * self._total_bytes >= self._max_bytes

    def get(self, ref: Ref) -> LoadedVersion | None:
        with self._lock:
            if (resolution := self._resolutions.get(ref)) is None:
                return None
            self._entries.move_to_end(resolution.key)
            return self._entries[resolution.key].loaded

    def load(self, ref: Ref) -> Future[LoadedVersion]:
        """Start loading what the ref names now. Until that is done, `get` gives the old version."""
        with self._lock:
            if ref not in self._loading:
                self._loading[ref] = self._loaders.submit(self._load, ref)
            return self._loading[ref]

    def refresh(self) -> None:
        """Start loading whatever has changed, and what is likely to be promoted next."""
        with self._lock:
            resolutions = {k: v for k, v in self._resolutions.items() if k not in self._loading}
        with self._database.transaction() as connection:
            stamps = read_stamps(connection, {ref.station for ref in resolutions})
        for ref, resolution in resolutions.items():
            stamp = stamps.get(ref.station)
            if stamp != resolution.stamp_at_load or time.monotonic() >= resolution.retry_at_s:
                resolution.stamp_at_load, resolution.retry_at_s = stamp, math.inf
                self.load(ref)
                if ref.version is None and stamp:
                    self._load_ahead(Ref(ref.station, stamp.last_trained_version), resolution.key)

    def close(self) -> None:
        self._loaders.shutdown(cancel_futures=True)

    def _load_ahead(self, candidate: Ref, live: _Key) -> None:
        """Load a newly trained version if there is room, so that its promotion takes effect at
        once.
        """
        with self._lock:
            if (entry := self._entries.get(live)) and (
                self._total_bytes + entry.size_bytes <= self._max_bytes
            ):
                self.load(candidate)

    def _load(self, ref: Ref) -> LoadedVersion:
        try:
            resolution, entry = self._fetch(ref)
            with self._lock:
                self._keep(ref, resolution, entry)
            return entry.loaded
        except Exception as error:
            self._note_failure(ref, error)
            raise
        finally:
            with self._lock:
                del self._loading[ref]

    def _fetch(self, ref: Ref) -> tuple[_Resolution, _Entry]:
        with self._database.transaction(snapshot=True) as connection:
            version, calibration_ids = resolve(connection, str(ref))
            stamp = read_stamps(connection, [ref.station]).get(ref.station)
            key = (version.station, version.scene, version.id, tuple(calibration_ids))
            resolution = _Resolution(key, stamp)
            if entry := self._entries.get(resolution.key):
                return resolution, entry
            loaded = load_version(connection, version, calibration_ids)
        warm_up(loaded)
        return resolution, _Entry(loaded, array_bytes(loaded))

    def _keep(self, ref: Ref, resolution: _Resolution, entry: _Entry) -> None:
        before, self._resolutions[ref] = self._resolutions.get(ref), resolution
        if resolution.key not in self._entries:
            self._entries[resolution.key] = entry
            self._total_bytes += entry.size_bytes
        if before is None or before.key != resolution.key:
            self._entries.move_to_end(resolution.key)
            if ref.version is None:
                self._metrics.live_version.labels(ref.station).set(entry.loaded.version.version)
                _log.info("%s is live.", entry.loaded.version.ref)
        while self._total_bytes > self._max_bytes and len(self._entries) > 1:
            self._evict(next(iter(self._entries)))

    def _evict(self, key: _Key) -> None:
        self._total_bytes -= self._entries.pop(key).size_bytes
        for ref in [ref for ref, resolution in self._resolutions.items() if resolution.key == key]:
            self._forget(ref)

    def _forget(self, ref: Ref) -> None:
        del self._resolutions[ref]
        if ref.version is None:
            self._metrics.live_version.remove(ref.station)

    def _note_failure(self, ref: Ref, error: Exception) -> None:
        """Log a failed reload and plan a retry. A failed first load is reported by its request."""
        with self._lock:
            if (resolution := self._resolutions.get(ref)) is None:
                return
            is_pruned = ref.version is not None and isinstance(error, ConflictError)
            if is_pruned or isinstance(error, NotFoundError):  # Or renamed, or removed.
                self._forget(ref)
                return
            is_outage = isinstance(error, DatabaseError) and not isinstance(error, CorruptError)
            resolution.retry_at_s = time.monotonic() + (0 if is_outage else _RETRY_BROKEN_S)
        self._metrics.failed_reloads.inc()
        unexpected = None if isinstance(error, Error) else error
        _log.error("%s keeps its earlier version. %s", ref, error, exc_info=unexpected)
