"""A named array inside a file, behind one interface for NumPy, MATLAB and HDF5 files."""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rmstore.errors import FormatError

_PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))
_MOST_PADDING = 1000  # How many times larger padding may make a list of rows.


class Variable(ABC):
    """An array whose shape and type are known before any of its values is read."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def stored_dtype(self) -> np.dtype[Any]: ...

    @abstractmethod
    def stored(self) -> Any:
        """Returns something that can be sliced like the array, without loading it if possible."""

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the values that are read. Records of two parts are read as complex."""
        return np.dtype(np.complex64) if complex_fields(self.stored_dtype) else self.stored_dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def read(self) -> NDArray[Any]:
        return as_complex(np.array(self.stored()[...]))

    def blocks(self, axis: int, rows: int) -> Generator[NDArray[Any], None, None]:
        """Yields the array in consecutive slices of `rows` along one axis."""
        stored = self.stored()
        for start in range(0, self.shape[axis], rows):
            yield as_complex(
                np.array(stored[(slice(None),) * axis + (slice(start, start + rows),)])
            )


class InMemory(Variable):
    """An array that is loaded already, or mapped into memory from a file."""

    def __init__(self, values: Any) -> None:
        self._values = np.asarray(values)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._values.shape

    @property
    def stored_dtype(self) -> np.dtype[Any]:
        return self._values.dtype

    def stored(self) -> NDArray[Any]:
        return self._values


class Unreadable(Variable):
    """A variable that may be ignored. Any use of it is refused with the reason."""

    def __init__(self, reason: str) -> None:
        self._reason = reason

    @property
    def shape(self) -> tuple[int, ...]:
        raise FormatError(self._reason)

    @property
    def stored_dtype(self) -> np.dtype[Any]:
        raise FormatError(self._reason)

    def stored(self) -> Any:
        raise FormatError(self._reason)


def complex_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """Returns the names of the real and the imaginary part, if the type is a record of those."""
    names = {name.lower(): name for name in dtype.names or ()}
    if len(dtype.names or ()) != 2 or any(dtype[one].kind not in "iuf" for one in names.values()):
        return None
    return next(((names[a], names[b]) for a, b in _PART_NAMES if {a, b} == names.keys()), None)


def as_complex(values: NDArray[Any]) -> NDArray[Any]:
    """Turns records of two parts into complex numbers, and leaves any other array as it is."""
    parts = complex_fields(values.dtype)
    return join_parts(values[parts[0]], values[parts[1]]) if parts else values


def join_parts(real: NDArray[Any], imaginary: NDArray[Any]) -> NDArray[Any]:
    joined = np.empty(real.shape, np.complex64)
    with np.errstate(over="ignore", invalid="ignore"):  # Infinity makes one observation invalid.
        joined.real, joined.imag = real, imaginary
    return joined


def text_rows(codes: NDArray[Any]) -> NDArray[np.str_]:
    """Turns MATLAB's character codes [row, character] into one string per row."""
    if not codes.size:
        return np.array([""])
    rows = np.ascontiguousarray(codes.reshape(len(codes), -1).clip(0, 0xD7FF), np.uint32)
    return np.char.rstrip(rows.view(f"U{rows.shape[1]}")[:, 0])


def flattened(name: str, value: Any, source: str) -> Iterator[tuple[str, Variable]]:
    """Yields the arrays in one MATLAB variable, as `parse_mat` returns it.

    A struct's fields are named like `rays/delay`. A cell array, or one field of a struct array,
    becomes one array with a row per element.
    """
    if isinstance(value, list) and value and all(isinstance(one, dict) for one in value):
        for field in value[0]:
            items = [one.get(field) for one in value]
            yield from flattened(f"{name}/{field}", items if len(items) > 1 else items[0], source)
    elif (array := _stacked(value) if isinstance(value, list) else value) is not None:
        yield name, InMemory(array)
    else:
        yield name, unreadable_class(name, source)


def unreadable_class(name: str, source: str) -> Unreadable:
    return Unreadable(
        f"{name!r} in {source} is not a rectangular array of numbers or characters. Convert a "
        "MATLAB string with char(), a table with table2array(), and a sparse matrix with full()."
    )


def _stacked(items: list[Any]) -> NDArray[Any] | None:
    """Stacks arrays of one shape, or pads vectors of different lengths with NaN."""
    if not items or not all(isinstance(one, np.ndarray) for one in items):
        return None
    if len({one.dtype.kind == "U" for one in items}) > 1:
        return None
    are_vectors = all(one.size in (0, max(one.shape, default=1)) for one in items)
    items = [one.ravel() for one in items] if are_vectors else items
    if len({one.shape for one in items}) == 1:
        return np.stack(items)
    counts = np.array([one.size for one in items])
    too_sparse = counts.max() * len(items) > _MOST_PADDING * counts.sum()
    if not are_vectors or too_sparse or items[0].dtype.kind == "U":
        return None
    values = np.concatenate(items)
    padded = np.full((len(items), counts.max()), np.nan, np.result_type(values, float))
    padded[np.arange(counts.max()) < counts[:, None]] = values
    return padded
