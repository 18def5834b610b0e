"""Numbers, cells and structs from MATLAB level 5 files.

`scipy.io.loadmat` trusts the type codes and sizes in a file, so that damage can crash the
process or fill the memory. Here every one is checked against the bytes that are there.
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
from rmstore.formats.read_errors import parsing

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBER_TYPES |= {12: "i8", 13: "u8"}
_CELL, _STRUCT, _NUMERIC_CLASSES, _COMPLEX_FLAG = 1, 2, range(6, 16), 0x800

Element = tuple[int, memoryview]


def load_mat(file: File) -> dict[str, Any]:
    """Real arrays as they are shaped, cells as flat lists, structs as flat lists of dicts.

    Variables of any other class are None.
    """
    with parsing(file, "a MATLAB file"):
        data = memoryview(file.fetch().read_bytes())
        if data[:10] == b"MATLAB 7.3":
            raise FormatError(f"{file} is in MATLAB's HDF5 format. Save it again with -v7.")
        order = {b"IM": "<", b"MI": ">"}.get(bytes(data[_HEADER_BYTES - 2 : _HEADER_BYTES]))
        if order is None:
            raise ValueError("no level 5 header")
        variables, unpacked = {}, 0
        for kind, content in _elements(data[_HEADER_BYTES:], order):
            if kind == _COMPRESSED:
                kind, content = next(_elements(_inflated(content, order), order))
            unpacked += len(content)
            limits.require_at_most(unpacked, limits.MAX_FILE_BYTES, "bytes unpacked", str(file))
            name, value = _matrix((kind, content), order)
            variables[name] = value
        return variables


def load_only_array(file: File) -> NDArray[Any]:
    """The numbers of a file with one variable, whatever its name."""
    arrays = [value for value in load_mat(file).values() if isinstance(value, np.ndarray)]
    if len(arrays) != 1:
        raise FormatError(f"{file} holds {len(arrays)} numeric arrays, not one. Copy it again.")
    return arrays[0]


def _inflated(packed: memoryview, order: str) -> memoryview:
    _, size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(packed[:4096], 8))
    inflater = zlib.decompressobj()
    data = inflater.decompress(packed, size + 16)
    if not inflater.eof:
        raise EOFError("a compressed variable does not end where it should")
    return memoryview(data)


def _elements(data: memoryview, order: str) -> Iterator[Element]:
    at, tag = 0, f"{order}II"
    while at < len(data):
        kind, size = struct.unpack_from(tag, data, at)
        if kind >> 16:  # Up to four bytes share the tag's eight.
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
    if array_class in (_CELL, _STRUCT, *_NUMERIC_CLASSES) and not flags & _COMPLEX_FLAG:
        shape = struct.unpack(f"{order}{len(shape_bytes) // 4}I", shape_bytes)
        value = _value(array_class, shape, parts, order)
    return str(name, "latin-1"), value


def _value(array_class: int, shape: tuple[int, ...], parts: list[Element], order: str) -> Any:
    if array_class in _NUMERIC_CLASSES:
        ((kind, values),) = parts
        return np.frombuffer(values, order + _NUMBER_TYPES[kind]).reshape(shape, order="F")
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
