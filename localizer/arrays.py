"""Array aliases, chunks, and helpers for ragged rows stored flat with offsets."""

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
    """Consecutive slices of at most `size` rows, which share the batch's memory."""
    return [batch[start : start + size] for start in range(0, len(batch), size)]


def offsets_of(counts: Ints) -> Ints:
    """[row + 1]: row i owns the flat items offsets[i] up to offsets[i + 1]."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def owners_of(offsets: Ints) -> Ints:
    """[item]: the row that each flat item belongs to."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def take_rows(offsets: Ints, rows: Selection) -> tuple[Ints, Ints]:
    """The offsets of the chosen rows, and the flat indices of their items."""
    starts = offsets[:-1][rows]
    counts = offsets[1:][rows] - starts
    taken = offsets_of(counts)
    return taken, np.repeat(starts - taken[:-1], counts) + np.arange(taken[-1])


def padded(offsets: Ints, values: Floats, fill: float = 0.0) -> Floats:
    """[row, slot]: ragged rows as a rectangle, with `fill` in the unused slots."""
    counts = np.diff(offsets)
    used = np.arange(counts.max(initial=1)) < counts[:, None]
    rectangle = np.full(used.shape, fill, dtype=values.dtype)
    rectangle[used] = values
    return rectangle
