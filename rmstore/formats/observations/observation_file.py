"""The `.npz` observation file, to and from `Observations`. Nothing is ever unpickled."""

import os
import shutil
import tempfile
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localizer.errors import InputError
from localizer.radio.observations import Csi, Observations, PowerMaps
from localizer.radio.sounder import Sounder
from rmstore.errors import FormatError
from rmstore.formats.files.npz import Header, Npz, read_values
from rmstore.formats.files.saving import replacing
from rmstore.formats.read_errors import parsing

Source = str | os.PathLike[str] | bytes

MAX_BYTES = 8 * 2**30  # Unpacked, of a file that is read in one piece.
MAX_OBSERVATION_BYTES = 2**30  # Of one observation, and of any array that all of them share.
CHUNK_BYTES = 32 * 2**20

_KIND = "an observation file (.npz)"
_SURVEY_SUFFIXES = (".csv", ".tsv", ".parquet", ".p2m")
_AXES = {"power": 3, "profile": 2, "csi": 4}
_KEYS = {field.name for kind in (PowerMaps, Csi) for field in fields(kind)}
_PER_OBSERVATION = {*PowerMaps.PER_OBSERVATION, *Csi.PER_OBSERVATION}
_WIDEST_ITEM_BYTES = 8  # Narrow integers grow when they become floats.
_DEFLATE_RATIO = 1100  # No deflated stream unpacks to more than this times its size.


def read_observations(source: Source, *, max_bytes: int = MAX_BYTES) -> PowerMaps | Csi:
    """A whole file, from its path or its bytes. Sizes are checked before anything is unpacked."""
    with _opened(source) as (archive, headers):
        unpacked = sum(_loaded_bytes(key, header) for key, header in headers.items())
        if unpacked > max_bytes:
            raise FormatError(
                f"{archive.name} unpacks to {unpacked:,} bytes, and the limit is {max_bytes:,}. "
                "Split it into smaller files."
            )
        _count(archive.name, headers)
        return _observations(archive.name, {key: archive.read(key) for key in headers})


def iter_observations(
    source: Source, *, chunk_bytes: int = CHUNK_BYTES
) -> Generator[PowerMaps | Csi, None, None]:
    """A file of any size in order, as batches of about `chunk_bytes` and at least one observation.

    Damage to the values shows only when it is reached: call `verify_observations` first
    if nothing may be done with part of a file.
    """
    with _opened(source) as (archive, headers), ExitStack() as streams:
        count = _count(archive.name, headers)
        split = [key for key, header in headers.items() if count > 1 and _is_split(key, header)]
        shared = [key for key in headers if key not in split]
        row_bytes = sum(_loaded_bytes(key, headers[key]) // count for key in split)
        largest = max([row_bytes, *(_loaded_bytes(key, headers[key]) for key in shared)])
        if largest > MAX_OBSERVATION_BYTES:
            raise FormatError(
                f"One observation of {archive.name} takes {largest:,} bytes, and the limit is "
                f"{MAX_OBSERVATION_BYTES:,}. Check that the first axis counts the observations."
            )
        arrays = {key: archive.read(key) for key in shared}
        rows = max(1, chunk_bytes // max(row_bytes, 1))
        chunks = {k: streams.enter_context(closing(_chunks(archive, k, rows))) for k in split}
        for _ in range(0, count, rows):
            yield _observations(archive.name, arrays | {k: next(v) for k, v in chunks.items()})


def verify_observations(source: Source) -> int:
    """Reads a file through, checksums included, in bounded memory. Returns the count."""
    return sum(len(batch) for batch in iter_observations(source))


def read_sounder(source: Source) -> Sounder:
    """The sounder that recorded a file. Only the first observation is read."""
    with closing(iter_observations(source, chunk_bytes=1)) as batches:
        return next(batches).sounder


def write_observations(
    path: str | os.PathLike[str], observations: Observations, *, compressed: bool = False
) -> None:
    """Writes exactly `path`, whole or not at all. Noisy samples hardly compress."""
    save: Any = np.savez_compressed if compressed else np.savez
    with replacing(path) as stream:
        save(stream, **observations.to_arrays())


@contextmanager
def _opened(source: Source) -> Iterator[tuple[Npz, dict[str, Header]]]:
    name = "The observation file" if isinstance(source, bytes) else os.fspath(source)
    content = source if isinstance(source, bytes) else Path(source)
    if isinstance(content, Path) and content.suffix.lower() in _SURVEY_SUFFIXES:
        raise FormatError(
            f"{name} looks like a survey, which `rmstore ingest` takes. Give {_KIND}."
        )
    with parsing(name, _KIND), Npz(content, name) as archive:
        if ("power" in archive.keys) == ("csi" in archive.keys):
            raise FormatError(
                f"{name} needs either 'power' or 'csi', and it has {sorted(archive.keys)[:20]}. "
                "Save exactly one of the two by name: numpy.savez(file, csi=..., frequency_hz=...)."
            )
        headers = {key: archive.header(key) for key in archive.keys if key in _KEYS}
        size = len(content) if isinstance(content, bytes) else content.stat().st_size
        if sum(header.nbytes for header in headers.values()) > _DEFLATE_RATIO * size:
            raise EOFError("it is too small for the arrays that it lists")
        yield archive, headers


def _loaded_bytes(key: str, header: Header) -> int:
    return header.size * max(header.dtype.itemsize, 4 if key in _AXES else _WIDEST_ITEM_BYTES)


def _is_split(key: str, header: Header) -> bool:
    """Whether the array has a value per observation, not one for them all."""
    return key in _AXES or (key in _PER_OBSERVATION and header.size > 1)


def _count(name: str, headers: dict[str, Header]) -> int:
    samples = "csi" if "csi" in headers else "power"
    shape = headers[samples].shape
    count = shape[0] if len(shape) == _AXES[samples] else 1
    if headers[samples].size == 0:
        raise FormatError(f"{name} holds no observations: {samples} has shape {shape}.")
    for key, header in headers.items():
        if count > 1 and _is_split(key, header):
            given = header.shape[:1] if key in _AXES else (header.size,)
            if given != (count,):
                raise FormatError(
                    f"{name}: {key} has shape {header.shape} for {count} observations. "
                    "Give one each, or leave it out."
                )
    return count


def _chunks(archive: Npz, key: str, rows: int) -> Generator[NDArray[Any], None, None]:
    header, stream = archive.open(key)
    if key not in _AXES:
        header = replace(header, shape=(header.size,), fortran_order=False)
    starts = range(0, header.shape[0], rows)
    with stream:
        if header.fortran_order:
            # One observation is scattered over the whole array, so it is unpacked to disk first.
            with tempfile.TemporaryFile() as scratch:
                shutil.copyfileobj(stream, scratch)
                scratch.flush()
                mapped = np.memmap(scratch, header.dtype, "r", shape=header.shape, order="F")
                yield from (np.array(mapped[start : start + rows], order="C") for start in starts)
            return
        for start in starts:
            shape = (min(rows, header.shape[0] - start), *header.shape[1:])
            yield read_values(stream, replace(header, shape=shape))


def _observations(name: str, arrays: dict[str, NDArray[Any]]) -> PowerMaps | Csi:
    try:
        return Observations.from_arrays(arrays)
    except InputError as error:
        raise FormatError(f"{name}: {error}") from None
