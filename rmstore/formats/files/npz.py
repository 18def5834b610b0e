"""Reads `.npz` archives without pickle, and learns each array's size before loading it."""

import io
import math
import shutil
import tempfile
import threading
import zipfile
from collections.abc import Generator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
from numpy.typing import NDArray

from rmstore.errors import FormatError
from rmstore.formats.files.variables import Variable, as_complex, complex_fields

_BLOCK_BYTES = 2**22
_SMALL_BYTES = 2**14
_DEFLATE_RATIO = 1100  # No deflated stream unpacks to more than this times its size.
_PARSER_LOCK = threading.Lock()  # NumPy parses with `ast`; keep that to one thread at a time.


@dataclass(frozen=True)
class Header:
    """The shape, memory order and type that an `.npy` stream declares before its values."""

    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize


def read_header(stream: IO[bytes], name: str, *, or_text: bool = False) -> Header:
    """Reads the header of an `.npy` stream, and refuses arrays of objects, which are pickles."""
    first = np.lib.format.read_magic(stream) == (1, 0)
    # NumPy reads as many bytes as the header claims to have before it applies its own limit.
    length = stream.read(2 if first else 4)
    text = stream.read(min(int.from_bytes(length, "little"), 2**16))
    header = _parse_header(first, length + text)
    is_plain = header.dtype.kind in "biufc" or (or_text and header.dtype.kind in "SU")
    if not (is_plain or complex_fields(header.dtype)) or min(header.shape, default=0) < 0:
        raise FormatError(
            f"{name} holds {header.dtype} values, and only numbers are read (never a pickle). "
            "Save it as a rectangular array of numbers, or text as a plain string."
        )
    return header


@lru_cache(maxsize=256)
def _parse_header(is_first_version: bool, content: bytes) -> Header:
    """Cached, because a service sees the same few headers, and parsing costs more than a fix."""
    npy = np.lib.format
    read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    with _PARSER_LOCK:
        return Header(*read(io.BytesIO(content)))


def read_values(stream: IO[bytes], header: Header) -> NDArray[Any]:
    """Reads the array that `header` describes from the stream, without a second copy in memory."""
    raw = np.empty(header.nbytes, np.uint8)
    for start in range(0, len(raw), _BLOCK_BYTES):
        block = raw[start : start + _BLOCK_BYTES]
        data = stream.read(len(block))
        if len(data) < len(block):
            raise EOFError("an array ends early")
        block[:] = np.frombuffer(data, np.uint8)
    return raw.view(header.dtype).reshape(header.shape, order="F" if header.fortran_order else "C")


class Npz:
    """An open `.npz` archive. Use it inside `parsing`, which turns damage into a clear error."""

    def __init__(self, source: Path | bytes, name: str) -> None:
        self.name = name
        self._size = len(source) if isinstance(source, bytes) else source.stat().st_size
        self._zip = zipfile.ZipFile(io.BytesIO(source) if isinstance(source, bytes) else source)
        self.keys = [n.removesuffix(".npy") for n in self._zip.namelist() if n.endswith(".npy")]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._zip.close()

    def open(self, key: str, *, or_text: bool = False) -> tuple[Header, IO[bytes]]:
        """Returns an array's header, and a stream that stands at its first value."""
        member = self._zip.getinfo(f"{key}.npy")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            # Python unpacks the other methods without a bound on memory.
            raise FormatError(f"{self.name} is not compressed as NumPy does it. Use numpy.savez.")
        stream = self._zip.open(member)
        header = read_header(stream, f"{key!r} in {self.name}", or_text=or_text)
        if header.nbytes != member.file_size - stream.tell():
            raise EOFError(f"the size of {key!r} contradicts its shape {header.shape}")
        if header.nbytes > _DEFLATE_RATIO * self._size:
            raise EOFError("it is too small for the arrays that it lists")
        return header, stream


class NpzMember(Variable):
    """One array of an archive. Its header is not parsed until the array is asked about."""

    def __init__(self, archive: Npz, key: str) -> None:
        self._archive, self._key = archive, key
        self._small: NDArray[Any] | None = None

    @cached_property
    def _header(self) -> Header:
        header, stream = self._archive.open(self._key, or_text=True)
        with stream:  # Opening a member costs more than reading a small one.
            if header.nbytes <= _SMALL_BYTES:
                self._small = read_values(stream, header)
        return header

    @property
    def shape(self) -> tuple[int, ...]:
        return self._header.shape

    @property
    def stored_dtype(self) -> np.dtype[Any]:
        return self._header.dtype

    def read(self) -> NDArray[Any]:
        if self._small is not None:
            return as_complex(self._small.copy())
        header, stream = self._archive.open(self._key, or_text=True)
        with stream:
            return as_complex(read_values(stream, header))

    def stored(self) -> NDArray[Any]:
        """Unpacks the array into a scratch file, and maps that into memory."""
        header, stream = self._archive.open(self._key)
        with stream, tempfile.TemporaryFile() as scratch:
            shutil.copyfileobj(stream, scratch)
            scratch.flush()
            order: Any = "F" if header.fortran_order else "C"
            return np.memmap(scratch, header.dtype, "r", shape=header.shape, order=order)

    def blocks(self, axis: int, rows: int) -> Generator[NDArray[Any], None, None]:
        if rows >= self.shape[axis]:
            yield self.read()
        elif axis > 0 or self._header.fortran_order:  # A block is scattered over the whole array.
            yield from super().blocks(axis, rows)
        else:
            header, stream = self._archive.open(self._key)
            with stream:
                for start in range(0, header.shape[0], rows):
                    shape = (min(rows, header.shape[0] - start), *header.shape[1:])
                    yield as_complex(read_values(stream, replace(header, shape=shape)))
