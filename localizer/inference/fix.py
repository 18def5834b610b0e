"""The records that locating returns: one fix, and a batch of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from localizer.arrays import Bools, Floats, Ints, Selection
from localizer.calibration.records import Basis

Status = Literal["ok", "no_signal", "off_map", "invalid"]


@dataclass(frozen=True, kw_only=True)
class Fix:
    """One position. An `invalid` fix has NaN for every number it could not find, and cell -1."""

    x_m: float
    y_m: float
    radius_m: float  # Infinite when calibration holds too few scores for `alpha`.
    status: Status
    method: str
    alpha: float  # The circle misses the truth at most this often.
    basis: Basis  # What the radius was calibrated on.
    cell: int
    score: float
    snr_db: float  # As given, or else estimated.
    snapshots: int
    synchronized: bool
    reason: str = ""  # Why the fix is `invalid`, or why its radius is infinite.


@dataclass(frozen=True, kw_only=True, eq=False)
class Fixes:
    """A batch of fixes by column, each [observation]. Indexing gives one `Fix`."""

    x_m: Floats
    y_m: Floats
    radius_m: Floats
    status: NDArray[np.str_]
    method: str
    alpha: float
    basis: NDArray[np.str_]
    cell: Ints
    score: Floats
    snr_db: Floats
    snapshots: Ints
    synchronized: Bools
    reason: tuple[str, ...] = ()  # Left out: an empty text for every fix.

    def __post_init__(self) -> None:
        object.__setattr__(self, "reason", tuple(self.reason) or ("",) * len(self))

    def __len__(self) -> int:
        return len(self.x_m)

    def __getitem__(self, row: int) -> Fix:
        values = {name: column.item(row) for name, column in self._columns().items()}
        return Fix(method=self.method, alpha=self.alpha, reason=self.reason[row], **values)

    def __iter__(self) -> Iterator[Fix]:
        return (self[row] for row in range(len(self)))

    @property
    def xy_m(self) -> Floats:
        """[observation, xy]"""
        return np.column_stack([self.x_m, self.y_m])

    def take(self, rows: Selection) -> Self:
        columns = {name: column[rows] for name, column in self._columns().items()}
        reason = tuple(self.reason[row] for row in np.arange(len(self))[rows])
        return type(self)(method=self.method, alpha=self.alpha, reason=reason, **columns)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        names = parts[0]._columns()
        columns = {name: np.concatenate([getattr(one, name) for one in parts]) for name in names}
        reason = tuple(text for one in parts for text in one.reason)
        return cls(method=parts[0].method, alpha=parts[0].alpha, reason=reason, **columns)

    def _columns(self) -> dict[str, NDArray[Any]]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
