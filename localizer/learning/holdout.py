"""Which positions of a drive test are kept from learning, so that they can judge it.

Captures a step apart share the map's errors. If one were learned from and the next one scored, the
radius would be measured on an easier task than a new device sets. So whole *stretches* are held
out: runs of consecutive captures that lie close together. The choice depends only on the positions,
so stations that learn from one drive test hold out the same ones, and a scene can be scored there.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from localizer.arrays import Bools, Floats, Ints
from localizer.calibration.labelled import MIN_POSITIONS, hash_ranks
from localizer.errors import InputError

MIN_LEARNING_POSITIONS = 40

_HELD_OUT_SHARE = 0.25
_MOST_HELD_OUT = 500
_STRETCH_M = 10.0
_FEWEST_STRETCHES_ACROSS = 10  # On a small site, stretches are shorter.


@dataclass(frozen=True, kw_only=True, eq=False)
class Stretches:
    xy_m: Floats  # [position, xy]: each distinct one, in the order of its first capture
    stretch: Ints  # [position]
    is_held_out: Bools  # [position]

    @classmethod
    def of(cls, xy_m: Floats, seed: int) -> Self:
        """From the captures' positions [capture, xy], in the order in which they were taken."""
        xy_m = xy_m[np.isfinite(xy_m).all(axis=1)].round(2)
        xy_m = xy_m[np.sort(np.unique(xy_m, axis=0, return_index=True)[1])]
        if len(xy_m) < MIN_LEARNING_POSITIONS:
            raise InputError(
                f"There are captures from {len(xy_m)} positions that the map has not learned from "
                f"yet. Learning needs at least {MIN_LEARNING_POSITIONS}, and gains most from one "
                "every few metres."
            )
        longest_m = min(_STRETCH_M, np.ptp(xy_m, axis=0).max() / _FEWEST_STRETCHES_ACROSS)
        wanted = int(np.clip(_HELD_OUT_SHARE * len(xy_m), MIN_POSITIONS, _MOST_HELD_OUT))
        starts = [0]
        for row in range(1, len(xy_m)):
            is_full = row - starts[-1] >= wanted // 5  # A device may stand still for long.
            if is_full or np.hypot(*(xy_m[row] - xy_m[starts[-1]])) > longest_m:
                starts.append(row)
        sizes = np.diff([*starts, len(xy_m)])
        order = np.argsort(hash_ranks(xy_m[starts], seed))
        held_out = order[: np.searchsorted(np.cumsum(sizes[order]), wanted) + 1]
        stretch = np.repeat(np.arange(len(starts)), sizes)
        return cls(xy_m=xy_m, stretch=stretch, is_held_out=np.isin(stretch, held_out))

    def positions_of(self, xy_m: Floats) -> Ints:
        """[capture]: the row of each of these positions."""
        return KDTree(self.xy_m).query(xy_m.round(2))[1]
