"""Reads `.npz` archives without pickle, and learns each array's size before loading it."""

import io
import math
import threading
import zipfile
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
from numpy.typing import NDArray

from rmstore.errors import FormatError

_BLOCK_BYTES = 2**22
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


def read_header(stream: IO[bytes], name: str) -> Header:
    first = np.lib.format.read_magic(stream) == (1, 0)
    # NumPy reads as many bytes as the header claims to have before it applies its own limit.
    length = stream.read(2 if first else 4)
    text = stream.read(min(int.from_bytes(length, "little"), 2**16))
    header = _parse_header(first, length + text)
    if header.dtype.kind not in "biufc" or min(header.shape, default=0) < 0:
        raise FormatError(
            f"{name} holds {header.dtype} values, and only numbers are read (never a pickle). "
            "Save it as a rectangular numeric array."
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
        self._zip = zipfile.ZipFile(io.BytesIO(source) if isinstance(source, bytes) else source)
        self.keys = [n.removesuffix(".npy") for n in self._zip.namelist() if n.endswith(".npy")]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._zip.close()

    def open(self, key: str) -> tuple[Header, IO[bytes]]:
        """Returns an array's header, and a stream that stands at its first value."""
        member = self._zip.getinfo(f"{key}.npy")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            # Python unpacks the other methods without a bound on memory.
            raise FormatError(f"{self.name} is not compressed as NumPy does it. Use numpy.savez.")
        stream = self._zip.open(member)
        header = read_header(stream, f"{key!r} in {self.name}")
        if header.nbytes != member.file_size - stream.tell():
            raise EOFError(f"the size of {key!r} contradicts its shape {header.shape}")
        return header, stream

    def header(self, key: str) -> Header:
        header, stream = self.open(key)
        stream.close()
        return header

    def read(self, key: str) -> NDArray[Any]:
        header, stream = self.open(key)
        with stream:
            return read_values(stream, header)
