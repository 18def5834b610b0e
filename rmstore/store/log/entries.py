"""Locating one request into what the log will hold. Nothing here needs the database."""

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localizer.arrays import Floats, Ints
from localizer.inference.fix import Fixes
from localizer.radio.observations import Observations
from rmstore.db.bulk import instant
from rmstore.errors import InputError
from rmstore.store.log.kept_observations import pack_observations
from rmstore.store.maps.versions import MapVersion
from rmstore.store.models.loading import LoadedVersion
from rmstore.store.names import clean_name

Devices = str | Sequence[str | None] | None  # One for the batch, or one per observation.
Times = datetime | Sequence[datetime | None] | None

MAX_COORDINATE_M = 1e9  # Beyond any frame on Earth, and its square is still a number.
_MAX_SNAPSHOTS = 2**31 - 1  # What the log's column holds.


@dataclass(frozen=True, kw_only=True)
class Idempotency:
    """A request that is logged once, however often it is sent."""

    key: str
    request_sha256: str  # Tells a retry from another request under the same key.

    def __post_init__(self) -> None:
        object.__setattr__(self, "key", clean_name("request", self.key))


@dataclass(frozen=True, kw_only=True, eq=False)
class LogEntry:
    """One request's fixes. It is checked when made, so it cannot fail those logged with it."""

    version: MapVersion
    calibration_id: int
    fixes: Fixes
    latency_s: float  # Per fix.
    device: NDArray[np.str_]  # [fix], empty where unknown
    captured_at: NDArray[np.datetime64]  # [fix], UTC; NaT where unknown
    true_xy_m: Floats  # [fix, xy], NaN where unknown
    observations: NDArray[np.uint8] | None  # [fix, byte]
    idempotency: Idempotency | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class LoggedFixes:
    """Fixes that are committed to the log."""

    fixes: Fixes
    fix_id: Ints  # [fix]
    located_at: datetime
    scene: str
    station: str
    version: int
    latitude_deg: Floats  # [fix], NaN unless the scene is georeferenced
    longitude_deg: Floats  # [fix]
    repeated: bool = False  # These are the first answer to a request that came again.

    def __len__(self) -> int:
        return len(self.fix_id)


def fix_rows(logged: LoggedFixes, names: Iterable[str]) -> Iterator[tuple[Any, ...]]:
    """One row of plain values per fix. The names are those of analytics.fixes."""
    values = vars(logged.fixes) | vars(logged)
    values["reason"] = np.array([text or None for text in logged.fixes.reason], object)
    columns = (values[name] for name in names)
    return zip(
        *(c.tolist() if isinstance(c, np.ndarray) else [c] * len(logged) for c in columns),
        strict=True,
    )


def locate_entry(
    loaded: LoadedVersion,
    observations: Observations,
    *,
    alpha: float = 0.1,
    method: str | None = None,
    device: Devices = None,
    captured_at: Times = None,
    keep_observations: bool = False,
    idempotency: Idempotency | None = None,
    threads: int | None = None,
) -> LogEntry:
    count = len(observations)
    if not count:
        raise InputError("The batch holds no observations. Give at least one.")
    if observations.snapshots > _MAX_SNAPSHOTS:
        raise InputError(f"snapshots is {observations.snapshots:.3g}. Give the number averaged.")
    devices, times = _devices(device, count), _times(captured_at, count)
    trained = loaded.localizer.choose(observations.sounder, method)
    started_s = time.perf_counter()
    fixes = loaded.localizer.locate_all(observations, alpha=alpha, method=method, threads=threads)
    latency_s = (time.perf_counter() - started_s) / count
    labelled = (abs(observations.true_xy_m) < MAX_COORDINATE_M).all(axis=1, keepdims=True)
    return LogEntry(
        version=loaded.version,
        calibration_id=next(key for key, one in loaded.trained.items() if one is trained),
        fixes=fixes,
        latency_s=latency_s,
        device=devices,
        captured_at=times,
        true_xy_m=np.where(labelled, observations.true_xy_m, np.nan),
        observations=pack_observations(observations) if keep_observations else None,
        idempotency=idempotency,
    )


def aware(moment: datetime) -> datetime:
    if moment.utcoffset() is None:
        raise InputError(f"The time {moment.isoformat()} has no zone. Add one, such as Z for UTC.")
    if not 1900 < moment.year < 9000:
        raise InputError(f"The time {moment.isoformat()} is out of range. Check the clock.")
    return moment


def _devices(device: Devices, count: int) -> NDArray[np.str_]:
    given = [device] if device is None or isinstance(device, str) else device
    names = ["" if name is None else clean_name("device", name) for name in given]
    return _per_fix("device names", np.array(names, str), count)


def _times(captured_at: Times, count: int) -> NDArray[np.datetime64]:
    given = (
        [captured_at] if captured_at is None or isinstance(captured_at, datetime) else captured_at
    )
    times = ["NaT" if moment is None else instant(aware(moment)) for moment in given]
    return _per_fix("capture times", np.array(times, "M8[us]"), count)


def _per_fix(what: str, values: np.ndarray, count: int) -> np.ndarray:
    if len(values) not in (1, count):
        raise InputError(
            f"There are {len(values)} {what} for {count} observations. Give one, or one each."
        )
    return np.broadcast_to(values, count)
