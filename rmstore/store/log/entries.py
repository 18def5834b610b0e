"""Checking and locating a request, and the records that go into the log and come out of it.

Nothing here uses the database.
"""

import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from localizer.arrays import Floats, Ints
from localizer.calibration.records import Trained
from localizer.inference.fix import Fixes
from localizer.radio.observations import Observations
from rmstore.db.bulk import instant
from rmstore.errors import InputError
from rmstore.store.log.kept_observations import pack_observations
from rmstore.store.maps.versions import MapVersion
from rmstore.store.models.loading import LoadedVersion
from rmstore.store.names import clean_name
from rmstore.store.times import aware

Devices = str | Sequence[str | None] | None  # One for the batch, or one per observation.
Times = datetime | Sequence[datetime | None] | None

MAX_COORDINATE_M = 1e9  # Larger than any coordinate on Earth, yet its square cannot overflow.
_MAX_SNAPSHOTS = 2**31 - 1  # What the log's column holds.


@dataclass(frozen=True, kw_only=True)
class Idempotency:
    """What identifies a request, so that it is logged once however often it is sent."""

    key: str
    request_sha256: str  # Tells a retry from another request under the same key.

    def __post_init__(self) -> None:
        object.__setattr__(self, "key", clean_name("request", self.key))


@dataclass(frozen=True, kw_only=True, eq=False)
class LogEntry:
    """One request's fixes, ready to be logged.

    Its values have been checked, so it cannot fail a transaction that it shares with other entries.
    """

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
    repeated: bool = False  # True if the request was a retry, and these are its first try's fixes.

    def __len__(self) -> int:
        return len(self.fix_id)


def fix_rows(logged: LoggedFixes, names: Iterable[str]) -> Iterator[tuple[Any, ...]]:
    """Yield one row of plain values per fix, for the named columns of analytics.fixes."""
    values = vars(logged.fixes) | vars(logged)
    values["reason"] = np.array([text or None for text in logged.fixes.reason], object)
    columns = (values[name] for name in names)
    return zip(
        *(c.tolist() if isinstance(c, np.ndarray) else [c] * len(logged) for c in columns),
        strict=True,
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class LocateRequest:
    """Observations and options that have been checked, and the model that will locate them."""

    loaded: LoadedVersion
    trained: Trained
    observations: Observations
    alpha: float
    device: NDArray[np.str_]  # [observation], empty where unknown
    captured_at: NDArray[np.datetime64]  # [observation], UTC; NaT where unknown
    keep_observations: bool
    idempotency: Idempotency | None

    @classmethod
    def checked(
        cls,
        loaded: LoadedVersion,
        observations: Observations,
        *,
        alpha: float = 0.1,
        method: str | None = None,
        device: Devices = None,
        captured_at: Times = None,
        keep_observations: bool = False,
        idempotency: Idempotency | None = None,
    ) -> Self:
        count = len(observations)
        if not count:
            raise InputError("The batch holds no observations. Give at least one.")
        if observations.snapshots > _MAX_SNAPSHOTS:
            raise InputError(
                f"snapshots is {observations.snapshots:.3g}. Give the number that were averaged."
            )
        return cls(
            loaded=loaded,
            observations=observations,
            alpha=alpha,
            device=_devices(device, count),
            captured_at=_times(captured_at, count),
            trained=loaded.localizer.choose(observations.sounder, method),
            keep_observations=keep_observations,
            idempotency=idempotency,
        )

    def locate(self, observations: Observations, threads: int | None) -> tuple[Fixes, float]:
        """Locate these observations as the request asks. Returns fixes and seconds taken."""
        started_s = time.perf_counter()
        fixes = self.loaded.localizer.locate_all(
            observations, alpha=self.alpha, method=self.trained.method, threads=threads
        )
        return fixes, time.perf_counter() - started_s

    def entry(self, fixes: Fixes, locating_s: float) -> LogEntry:
        """Make the log's entry from the fixes of all of the request's observations."""
        true_xy_m = self.observations.true_xy_m
        is_labelled = (abs(true_xy_m) < MAX_COORDINATE_M).all(axis=1, keepdims=True)
        return LogEntry(
            version=self.loaded.version,
            calibration_id=next(k for k, one in self.loaded.trained.items() if one is self.trained),
            fixes=fixes,
            latency_s=locating_s / len(fixes),
            device=self.device,
            captured_at=self.captured_at,
            true_xy_m=np.where(is_labelled, true_xy_m, np.nan),
            observations=pack_observations(self.observations) if self.keep_observations else None,
            idempotency=self.idempotency,
        )


def locate_entry(loaded: LoadedVersion, observations: Observations, **options: Any) -> LogEntry:
    """Check a request and locate it on every core. The options are those of `LocateRequest`."""
    request = LocateRequest.checked(loaded, observations, **options)
    if unusable := describe_unusable_positions(observations):
        warnings.warn(unusable, stacklevel=3)
    return request.entry(*request.locate(observations, threads=None))


def describe_unusable_positions(observations: Observations) -> str | None:
    """Say so if some true positions are given but cannot be logged."""
    true_xy_m = observations.true_xy_m
    is_usable = (abs(true_xy_m) < MAX_COORDINATE_M).all(axis=1)
    if (is_usable | np.isnan(true_xy_m).all(axis=1)).all():
        return None
    return (
        "Some true positions are infinite, or have only one of x_m and y_m. Their fixes are logged "
        "without a true position. Give both in metres, or NaN for both."
    )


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
