"""Array type aliases, and helpers for batches and for rows of different lengths.

Rows of different lengths are stored end to end in one flat array. An array of offsets says where
each row starts.
"""

from typing import Any, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Selection = Ints | Bools | slice


class _Sliceable(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice, /) -> Self: ...


Batch = TypeVar("Batch", bound=_Sliceable)


def chunks_of(batch: Batch, size: int) -> list[Batch]:
    """Split a batch into consecutive slices of at most `size` rows, which share its memory."""
    return [batch[start : start + size] for start in range(0, len(batch), size)]


def offsets_of(counts: Ints) -> Ints:
    """Return [row + 1] offsets from row lengths. Row i is items offsets[i] up to offsets[i + 1]."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def owners_of(offsets: Ints) -> Ints:
    """Return [item]: the row that each flat item belongs to."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def take_rows(offsets: Ints, rows: Selection) -> tuple[Ints, Ints]:
    """Return new offsets for the chosen rows, and the indices of their items in the flat array."""
    starts = offsets[:-1][rows]
    counts = offsets[1:][rows] - starts
    taken = offsets_of(counts)
    return taken, np.repeat(starts - taken[:-1], counts) + np.arange(taken[-1])


def padded(offsets: Ints, values: Floats, fill: float = 0.0) -> Floats:
    """Return the rows as one rectangular array [row, slot], with `fill` in the unused slots."""
    counts = np.diff(offsets)
    used = np.arange(counts.max(initial=1)) < counts[:, None]
    rectangle = np.full(used.shape, fill, dtype=values.dtype)
    rectangle[used] = values
    return rectangle
