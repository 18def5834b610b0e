"""Reads numbers, text, cells and structs from MATLAB files up to version 7.

`scipy.io.loadmat` trusts the type codes and sizes in a file, so damage can crash the process or
fill the memory. Here every one is checked against the bytes that are there. Version 7.3 is a
different format, which `hdf5` reads.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rmstore.errors import FormatError
from rmstore.formats import limits
from rmstore.formats.files.folder import File
from rmstore.formats.files.variables import join_parts, text_rows
from rmstore.formats.read_errors import parsing

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBER_TYPES |= {12: "i8", 13: "u8"}
_TEXT_TYPES = {1: "u1", 2: "u1", 4: "u2", 17: "u2", 18: "u4"}  # Each number is one character.
_UTF8 = 16
_CELL, _STRUCT, _CHAR, _NUMERIC_CLASSES, _OBJECT = 1, 2, 4, range(6, 16), 17

Element = tuple[int, memoryview]


def load_mat(file: File) -> dict[str, Any]:
    """Returns the variables of a file of a DeepMIMO scenario. See `parse_mat`."""
    with parsing(file, "a MATLAB file"):
        data = file.fetch().read_bytes()
        if data[:10] == b"MATLAB 7.3":
            raise FormatError(f"{file} is in MATLAB's HDF5 format. Save it again with -v7.")
        return parse_mat(data, str(file), limits.MAX_FILE_BYTES)


def parse_mat(data: bytes, source: str, max_bytes: int) -> dict[str, Any]:
    """Returns the variables by name. Use it inside `parsing`.

    Numbers are arrays of MATLAB's shape, and text is an array with one string per row. A cell
    array is a flat list, and a struct array is a flat list of dicts. Any other class is None.
    """
    order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER_BYTES - 2 : _HEADER_BYTES])
    if order is None:
        raise ValueError("no level 5 header")
    variables, unpacked = {}, 0
    for kind, content in _elements(memoryview(data)[_HEADER_BYTES:], order):
        size = _inflated_size(content, order) if kind == _COMPRESSED else len(content)
        unpacked += size
        limits.require_at_most(unpacked, max_bytes, "bytes unpacked", source)
        if kind == _COMPRESSED:
            kind, content = next(_elements(_inflated(content, size), order))
        name, value = _matrix((kind, content), order)
        variables[name] = value
    return variables


def load_only_array(file: File) -> NDArray[Any]:
    """Returns the real numbers of a file that holds one such variable, whatever its name."""
    values = load_mat(file).values()
    arrays = [one for one in values if isinstance(one, np.ndarray) and one.dtype.kind in "iuf"]
    if len(arrays) != 1:
        raise FormatError(f"{file} holds {len(arrays)} numeric arrays, not one. Copy it again.")
    return arrays[0]


def _inflated_size(packed: memoryview, order: str) -> int:
    return struct.unpack(f"{order}II", zlib.decompressobj().decompress(packed[:4096], 8))[1]


def _inflated(packed: memoryview, size: int) -> memoryview:
    inflater = zlib.decompressobj()
    data = inflater.decompress(packed, size + 16)
    if not inflater.eof:
        raise EOFError("a compressed variable does not end where it should")
    return memoryview(data)


def _elements(data: memoryview, order: str) -> Iterator[Element]:
    at, tag = 0, f"{order}II"
    while at < len(data):
        kind, size = struct.unpack_from(tag, data, at)
        if kind >> 16:  # A small element keeps its up to four bytes of data inside its tag.
            yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
            at += 8
            continue
        if at + 8 + size > len(data):
            raise EOFError(f"{at + 8 + size - len(data):,} bytes are missing")
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _matrix(element: Element, order: str) -> tuple[str, Any]:
    kind, content = element
    if kind != _MATRIX:
        raise ValueError(f"an element of type {kind} stands in place of an array")
    if not content:
        return "", np.empty((0, 0))
    (_, flag_bytes), (_, shape_bytes), (_, name), *parts = _elements(content, order)
    (flags,) = struct.unpack_from(f"{order}I", flag_bytes)
    array_class, value = flags & 0xFF, None
    if array_class == _OBJECT:  # It has no shape, so its name comes one element earlier.
        name = shape_bytes
    elif array_class in (_CELL, _STRUCT, _CHAR, *_NUMERIC_CLASSES):
        shape = struct.unpack(f"{order}{len(shape_bytes) // 4}I", shape_bytes)
        value = _value(array_class, shape, parts, order)
    return str(name, "latin-1"), value


def _numbers(shape: tuple[int, ...], parts: list[Element], order: str) -> NDArray[Any]:
    real, *imaginary = (
        np.frombuffer(values, order + _NUMBER_TYPES[kind]).reshape(shape, order="F")
        for kind, values in parts
    )
    return join_parts(real, *imaginary) if imaginary else real


def _text(shape: tuple[int, ...], parts: list[Element], order: str) -> NDArray[np.str_] | None:
    """Returns None for text that cannot be decoded, which matters only if it is needed."""
    for kind, values in parts[:1]:
        if kind == _UTF8:
            codes = np.frombuffer(str(values, "utf-8", "replace").encode("utf-32-le"), "<u4")
        else:
            codes = np.frombuffer(values, order + _TEXT_TYPES.get(kind, "u1"))
        if codes.size == math.prod(shape):
            return text_rows(codes.reshape(shape, order="F"))
    return None


def _value(array_class: int, shape: tuple[int, ...], parts: list[Element], order: str) -> Any:
    if array_class in _NUMERIC_CLASSES:
        return _numbers(shape, parts, order)
    if array_class == _CHAR:
        return _text(shape, parts, order)
    if array_class == _CELL:
        items = [_matrix(part, order)[1] for part in parts]
    else:
        (_, width_bytes), (_, names), *members = parts
        (width,) = struct.unpack(f"{order}I", width_bytes)
        starts = range(0, len(names), width or 1)
        fields = [str(names[at : at + width], "latin-1").partition("\0")[0] for at in starts]
        if not fields:
            return None
        values_read = [_matrix(member, order)[1] for member in members]
        items = [
            dict(zip(fields, values_read[at : at + len(fields)], strict=True))
            for at in range(0, len(members), len(fields))
        ]
    if len(items) != math.prod(shape):
        raise ValueError(f"an array of shape {shape} has {len(items)} items")
    return items
