"""A shortcut for the usual single request: a small, uncompressed file as `numpy.savez` writes it.

The general reader opens a stream for each array, which for one observation takes longer than the
fix. This takes the arrays straight from the body. A station's next file usually differs from its
last only in the observation's own values, so everything else is parsed and checked just once.

It never refuses a file: whatever is unusual is left to the general reader, which words the errors.
"""

from collections import deque
from dataclasses import dataclass, fields
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localizer.radio.given_arrays import numbers, require_possible_trigger
from localizer.radio.observations import Csi, Observations, PowerMaps
from rmstore.store.names import MAX_NAME_LENGTH
from rmstore.web.bodies.stored_arrays import StoredArray, zip_members

_MAX_BODY_BYTES = 256 * 1024
_KEYS = {f"{field.name}.npy": field.name for kind in (PowerMaps, Csi) for field in fields(kind)}
_UNUSED = {f"{key}.npy" for key in ("device", "captured_at", "time_s", "station_sigma_s")}
# Together these limit the memory that layouts take.
_MAX_LAYOUTS, _MAX_CONSTANT_BYTES = 1024, 32 * 1024


@dataclass(frozen=True, kw_only=True, eq=False)
class _Layout:
    """What a file has in common with the files that differ only in the observation's own values."""

    constant: list[tuple[int, bytes]]  # Each run of such bytes, after the place where it starts.
    varying: dict[str, StoredArray]  # By key.
    empty: Observations  # The first file's, without its observation.

    def fits(self, body: bytes) -> bool:
        return all(body.startswith(run, start) for start, run in self.constant)

    def read(self, body: bytes) -> Observations:
        values = {}
        for key, array in self.varying.items():
            like = getattr(self.empty, key)
            converted = numbers(key, array.read(body), like.dtype.type)
            values[key] = converted.reshape(1, *like.shape[1:])
        require_possible_trigger(values.get("trigger_s", np.nan))
        unknown = {key: np.full(1, np.nan) for key in Observations.PER_OBSERVATION}
        return self.empty.with_values(**unknown | values)


def read_small_plain_file(body: bytes, station: str = "") -> Observations | None:
    """Return the body's observations, or None if it needs the general reader."""
    if len(body) > _MAX_BODY_BYTES:
        return None
    last = _last_layout(station[:MAX_NAME_LENGTH], len(body))
    try:
        if last and (known := last[0]).fits(body):
            return known.read(body)
        observations, layout = _read_anew(body)
    except Exception:  # On damage, zipfile and NumPy raise nearly every built-in exception.
        return None
    if layout:
        last.append(layout)
    return observations


@lru_cache(maxsize=_MAX_LAYOUTS)
def _last_layout(station: str, body_bytes: int) -> deque[_Layout]:
    """Return the place that keeps the layout of the station's last file of this size, if any."""
    return deque(maxlen=1)


def _read_anew(body: bytes) -> tuple[Observations | None, _Layout | None]:
    members = zip_members(body, most=len(_KEYS))
    stored = {
        _KEYS[name]: StoredArray.of(body, member)
        for name, member in members.items()
        if name not in _UNUSED
    }
    arrays = {key: array.read(body) for key, array in stored.items()}
    if not _is_one_observation(arrays):
        return None, None
    first = Observations.from_arrays(arrays)
    varying = {key: array for key, array in stored.items() if key in first.PER_OBSERVATION}
    spans = chain(
        *(array.spans for array in varying.values()),
        *(member.spans for name, member in members.items() if name in _UNUSED),
    )
    constant = _runs_between(body, sorted(spans))
    # CSI that is given as real and imaginary parts needs the constructor each time.
    is_reshaped_only = all(arrays[key].size == getattr(first, key).size for key in varying)
    if not is_reshaped_only or sum(len(run) for _, run in constant) > _MAX_CONSTANT_BYTES:
        return first, None
    _ = first.sounder  # Cached from here on, so every later observation inherits it.
    return first, _Layout(constant=constant, varying=varying, empty=first[np.zeros(0, int)])


def _is_one_observation(arrays: dict[str, NDArray[Any]]) -> bool:
    """Whether the samples leave no doubt about their axes. Only the general reader infers them."""
    if "csi" in arrays:
        return arrays["csi"].ndim == 4 and len(arrays["csi"]) == 1
    return arrays["power"].shape[:-2] in ((), (1,))


def _runs_between(body: bytes, spans: list[tuple[int, int]]) -> list[tuple[int, bytes]]:
    """The bytes outside these sorted spans, each run after the place where it starts."""
    starts = [0, *(end for _, end in spans)]
    ends = [*(start for start, _ in spans), len(body)]
    return [(start, body[start:end]) for start, end in zip(starts, ends, strict=True)]
