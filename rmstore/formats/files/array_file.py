"""Opens any file of named arrays: `.npz`, `.npy`, MATLAB or HDF5, whatever its name ends in."""

import io
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np

from rmstore.errors import FormatError
from rmstore.formats import limits
from rmstore.formats.files.matlab import parse_mat
from rmstore.formats.files.npz import Npz, NpzMember, read_header
from rmstore.formats.files.variables import InMemory, Variable, flattened

BARE = "array"  # The name of the only variable of a file that names none.

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    b"PK\x03\x04": "npz",
    b"PK\x05\x06": "npz",
    b"\x93NUMPY": "npy",
    b"MATLAB": "matlab",
    _HDF5: "hdf5",
}
_SHOWN_VARIABLES = 20


@dataclass(frozen=True, kw_only=True)
class ArrayFile:
    name: str  # What messages call the file.
    format: str
    variables: Mapping[str, Variable]  # Those in a struct or group are named like `run/csi`.

    def named(self, name: str) -> list[str]:
        """Returns the variable with this path, or else all whose path ends in it."""
        if name in self.variables:
            return [name]
        return self._by_ending.get(name.replace(".", "/").strip("/"), [])

    @cached_property
    def _by_ending(self) -> dict[str, list[str]]:
        paths: dict[str, list[str]] = {}
        for path in self.variables:
            parts = path.split("/")
            for start in range(len(parts)):
                paths.setdefault("/".join(parts[start:]), []).append(path)
        return paths

    def listed(self) -> list[str]:
        return sorted(self.variables)[:_SHOWN_VARIABLES]

    def readable(self) -> Iterator[tuple[str, Variable]]:
        """Yields the variables that hold numbers or text."""
        for path, variable in self.variables.items():
            try:
                variable.shape  # noqa: B018 (This is what refuses an unreadable one.)
            except FormatError:
                continue
            yield path, variable


def first_bytes(source: Path | bytes) -> bytes:
    with _stream(source) as stream:
        return stream.read(1024)


def array_format(start: bytes) -> str | None:
    """Names the format of the file that begins with these bytes, if it is one of arrays."""
    if start[512:].startswith(_HDF5) and not start.startswith((b"PK", b"\x93NUMPY")):
        return "hdf5"  # MATLAB's -v7.3 puts a header of its own before the HDF5 file.
    return next((name for mark, name in _SIGNATURES.items() if start.startswith(mark)), None)


@contextmanager
def open_arrays(
    source: Path | bytes, name: str, format: str, max_bytes: int
) -> Iterator[ArrayFile]:
    """Use it inside `parsing`. The format "raw" is a stream of little-endian 16-bit integers.

    Only MATLAB files up to version 7, and cell arrays, are loaded whole. `max_bytes` bounds those.
    """
    variables: Mapping[str, Variable]
    with ExitStack() as opened:
        if format == "npz":
            archive = opened.enter_context(Npz(source, name))
            variables = {key: NpzMember(archive, key) for key in archive.keys}
        elif format == "matlab":
            limits.require_at_most(_size(source), max_bytes, "bytes", name)
            data = source if isinstance(source, bytes) else source.read_bytes()
            parsed = parse_mat(data, name, max_bytes).items()
            variables = dict(one for key, value in parsed for one in flattened(key, value, name))
        elif format in ("npy", "raw"):
            variables = {BARE: _npy(source, name) if format == "npy" else _raw(source)}
        else:
            import h5py

            from rmstore.formats.files.hdf5 import variables_of

            file = opened.enter_context(h5py.File(opened.enter_context(_stream(source)), "r"))
            variables = variables_of(file, name, max_bytes)
        yield ArrayFile(name=name, format=format, variables=variables)


def _stream(source: Path | bytes) -> IO[bytes]:
    return io.BytesIO(source) if isinstance(source, bytes) else source.open("rb")


def _size(source: Path | bytes) -> int:
    return len(source) if isinstance(source, bytes) else source.stat().st_size


def _mapped(source: Path | bytes) -> Any:
    """Returns the file's bytes as an array, without loading them."""
    if isinstance(source, bytes):
        return np.frombuffer(source, np.uint8)
    return np.memmap(source, np.uint8, "r")


def _npy(source: Path | bytes, name: str) -> Variable:
    with _stream(source) as stream:
        header, start = read_header(stream, name), stream.tell()
    if header.nbytes != _size(source) - start:
        raise EOFError(f"its size contradicts its shape {header.shape}")
    values = _mapped(source)[start:].view(header.dtype)
    return InMemory(values.reshape(header.shape, order="F" if header.fortran_order else "C"))


def _raw(source: Path | bytes) -> Variable:
    return InMemory(_mapped(source).view("<i2"))
