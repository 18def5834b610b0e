"""Two maps compared cell by cell."""

from dataclasses import dataclass, field

import numpy as np

from localizer.arrays import Bools, Floats, Ints, chunks_of, owners_of, padded
from localizer.maps.radio_map import Learned, RadioMap

SAME_PLACE_M = 0.01
GAIN_TOLERANCE_DB = 1.0
DELAY_TOLERANCE_S = 1e-9
U_TOLERANCE = 0.01
PATH_POWER_TOLERANCE = 0.1  # Share of a cell's power in paths that the other map lacks.
_FURTHEST_SHIFT_S, _FURTHEST_SHIFT_U = 30e-9, 0.06  # A path further off is another one.
_CELLS_PER_BATCH = 8192


@dataclass(frozen=True, kw_only=True, eq=False)
class Difference:
    """How the second map differs from the first. Cells at the same place are compared."""

    gained_xy_m: Floats  # [cell, xy], only in the second
    lost_xy_m: Floats  # [cell, xy], only in the first
    shared_xy_m: Floats  # [shared cell, xy]
    gain_change_db: Floats  # [shared cell], second minus first
    first_arrival_change_s: Floats  # [shared cell]
    moved_power: Floats  # [shared cell], the share in paths that came, went or moved
    spacing_m: float  # The cell spacing of the finer map.
    # [shared cell]: by how much the first map's paths moved in delay, as a mean over their power.
    path_shift_s: Floats = field(default_factory=lambda: np.zeros(0))
    # These two say how well captures have checked the second map. They are None unless it learned.
    trust: Floats | None = None  # [shared cell]: its rays' trust, as a mean over their power
    learned_xy_m: Floats | None = None  # [position, xy]

    @property
    def changed(self) -> Bools:
        """[shared cell]: whether its gain, first arrival or paths differ beyond the tolerances."""
        return (
            (abs(self.gain_change_db) > GAIN_TOLERANCE_DB)
            | (abs(self.first_arrival_change_s) > DELAY_TOLERANCE_S)
            | (self.moved_power > PATH_POWER_TOLERANCE)
        )

    def counts(self) -> dict[str, int]:
        return {
            "gained": len(self.gained_xy_m),
            "lost": len(self.lost_xy_m),
            "changed": int(self.changed.sum()),
            "unchanged": int((~self.changed).sum()),
        }


def compare_maps(first: RadioMap, second: RadioMap) -> Difference:
    old, new = _same_places(first, second)
    pairs = zip(chunks_of(old, _CELLS_PER_BATCH), chunks_of(new, _CELLS_PER_BATCH), strict=True)
    moves = [_path_moves(first, before, second, after) for before, after in pairs]
    moved_power, path_shift_s = np.hstack([np.zeros((2, 0)), *moves])
    return Difference(
        gained_xy_m=np.delete(second.xy_m, new, axis=0),
        lost_xy_m=np.delete(first.xy_m, old, axis=0),
        shared_xy_m=second.xy_m[new],
        gain_change_db=second.gain_db[new] - first.gain_db[old],
        first_arrival_change_s=second.first_arrival_s[new] - first.first_arrival_s[old],
        moved_power=moved_power,
        spacing_m=min(first.spacing_m, second.spacing_m),
        path_shift_s=path_shift_s,
        trust=_cell_trust(second, second.learned)[new] if second.learned else None,
        learned_xy_m=second.learned.xy_m if second.learned else None,
    )


def _cell_trust(radio_map: RadioMap, learned: Learned) -> Floats:
    rays = radio_map.rays
    power = 10 ** ((rays.power_db - radio_map.gain_db[owners_of(rays.offsets)]) / 10)
    trusted, total = np.add.reduceat([power * learned.trust, power], rays.offsets[:-1], axis=1)
    return trusted / total


def _same_places(first: RadioMap, second: RadioMap) -> tuple[Ints, Ints]:
    """Pair the cells that lie at the same place. Heights count only if both maps have them."""
    from scipy.spatial import KDTree

    axes = 3 if all(np.isfinite(one.position_m).all() for one in (first, second)) else 2
    tree = KDTree(first.position_m[:, :axes], balanced_tree=False)
    distance_m, nearest = tree.query(second.position_m[:, :axes])
    close = np.flatnonzero(distance_m <= SAME_PLACE_M)
    old, once = np.unique(nearest[close], return_index=True)
    return old, close[once]


def _path_moves(first: RadioMap, old: Ints, second: RadioMap, new: Ints) -> Floats:
    """[moved power | shift in seconds, cell].

    The first is the share of power in paths that the other map lacks; the larger of both ways.
    """
    (delay_a, u_a, power_a), (delay_b, u_b, power_b) = _paths(first, old), _paths(second, new)
    apart_s, apart_u = (
        abs(delay_a[:, :, None] - delay_b[:, None]),
        abs(u_a[:, :, None] - u_b[:, None]),
    )
    partners = (apart_s <= DELAY_TOLERANCE_S) & (apart_u <= U_TOLERANCE)
    gone = (power_a * ~partners.any(axis=2)).sum(axis=1) / power_a.sum(axis=1)
    come = (power_b * ~partners.any(axis=1)).sum(axis=1) / power_b.sum(axis=1)
    is_same_path = (apart_s <= _FURTHEST_SHIFT_S) & (apart_u <= _FURTHEST_SHIFT_U)
    shift_s = apart_s.min(axis=2, where=is_same_path, initial=_FURTHEST_SHIFT_S)
    weight = power_a * is_same_path.any(axis=2)
    mean_shift_s = (weight * shift_s).sum(axis=1) / weight.sum(axis=1).clip(1e-9)
    return np.array([np.maximum(gone, come), mean_shift_s])


def _paths(radio_map: RadioMap, cells: Ints) -> tuple[Floats, Floats, Floats]:
    """Return the absolute delay, u and power of the cells' atoms, each padded to [cell, atom]."""
    atoms = radio_map.atoms.take(cells)
    delay_s = padded(atoms.offsets, atoms.delay_s, np.nan) + radio_map.first_arrival_s[cells, None]
    return delay_s, padded(atoms.offsets, atoms.u), padded(atoms.offsets, atoms.power)
