"""Reading an observation file, with the `device` and `captured_at` arrays that it may hold."""

import io
import re
import zipfile
from collections.abc import Collection
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localizer.radio.observations import Observations
from rmstore.errors import InputError
from rmstore.formats.observations.observation_file import read_observations
from rmstore.formats.read_errors import parsing
from rmstore.store.names import MAX_NAME_LENGTH
from rmstore.web.bodies.plain_npz import read_small_plain_file
from rmstore.web.bodies.stored_arrays import DIRECTORY_ENTRY
from rmstore.web.settings import MAX_BATCH

ZIP_MAGIC = b"PK"

MAX_ARRAYS = 1000
MAX_LABEL_BYTES = 4 * MAX_NAME_LENGTH * MAX_BATCH + 2**16  # NumPy takes 4 bytes per character.
# In an entry of a zip's directory, the unpacked size comes 20 bytes after the signature.
_UNPACKED_SIZE = re.compile(DIRECTORY_ENTRY + rb"(?=.{20}(.{4}))", re.DOTALL)


def declared_bytes(body: bytes) -> float:
    """Estimate the unpacked size without opening the zip. The estimate is never too low."""
    if body.count(DIRECTORY_ENTRY) > MAX_ARRAYS:
        return np.inf
    return sum(int.from_bytes(size, "little") for size in _UNPACKED_SIZE.findall(body))


def require_few_arrays(body: bytes) -> None:
    if body.count(DIRECTORY_ENTRY) > MAX_ARRAYS:
        raise InputError(
            f"The observation file has over {MAX_ARRAYS:,} arrays. Save a batch as one array per "
            "key, with the observations along its first axis."
        )


def read_npz(
    station: str, body: bytes, max_unpacked_bytes: int, labels: Collection[str]
) -> tuple[Observations, dict[str, Any]]:
    """Return the observations, and as options those of the named `labels` that the file has."""
    require_few_arrays(body)
    observations = read_small_plain_file(body, station)
    if observations is None:
        observations = read_observations(body, max_bytes=max_unpacked_bytes)
    converters = {"device": _devices, "captured_at": _times}
    arrays = {name: _read_label(body, name) for name in labels if f"{name}.npy".encode() in body}
    return observations, {k: converters[k](v) for k, v in arrays.items() if v is not None}


def _read_label(body: bytes, name: str) -> NDArray[Any] | None:
    """Read an array that may hold text or times, which an observation file's reader leaves out."""
    with parsing(f"{name!r} in the observation file", "an array of text, saved without pickle"):
        archive = zipfile.ZipFile(io.BytesIO(body))
        if f"{name}.npy" not in archive.namelist():
            return None
        member = archive.getinfo(f"{name}.npy")
        is_bounded = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if not is_bounded or member.file_size > MAX_LABEL_BYTES:
            raise _too_many(name)
        with archive.open(member) as stream:
            content = io.BytesIO(stream.read(member.file_size))
        values = np.lib.format.read_array(content, allow_pickle=False)
    if values.size > MAX_BATCH:
        raise _too_many(name)
    return values.ravel()


def _too_many(name: str) -> InputError:
    return InputError(
        f"{name} in the observation file is too large. Save one value, or one for each "
        "observation, with numpy.savez."
    )


def _devices(values: NDArray[Any]) -> list[str | None]:
    if values.dtype.kind not in "USiu":
        raise InputError(f"device holds {values.dtype} values. Save it as text or whole numbers.")
    return [text or None for text in _texts(values)]


def _times(values: NDArray[Any]) -> list[datetime | None]:
    """NumPy's datetime64 has no zone and is taken as UTC. Text must state its zone."""
    if values.dtype.kind not in "USM":
        raise InputError(
            f"captured_at holds {values.dtype} values. Save it as datetime64 in UTC, or as text "
            "such as 2026-03-01T14:30:00Z."
        )
    if values.dtype.kind == "M":
        texts = np.datetime_as_string(values.astype("M8[us]")).tolist()
        return [None if text == "NaT" else _time(text).replace(tzinfo=UTC) for text in texts]
    return [_time(text) if text else None for text in _texts(values)]


def _time(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"captured_at has {text[:60]!r}, which is not a time. Write 2026-03-01T14:30:00Z."
        ) from None


def _texts(values: NDArray[Any]) -> list[str]:
    """Bytes that are not UTF-8 stay recognizable as such, so that the log can refuse them."""
    with parsing("A text in the observation file", "valid text"):
        items = values.tolist()
    return [v.decode(errors="surrogateescape") if isinstance(v, bytes) else str(v) for v in items]
