"""Maximum-weight partial matching of a few paths to a few atoms.

SciPy has this, but a kernel cannot call it, and the matcher solves hundreds for each fix.
"""

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import kernel


@kernel
def assign(benefit: Floats) -> tuple[float, Ints]:
    """Return the best total of `benefit` [path, atom], and the atom matched to each path.

    A pair without a positive benefit stays unmatched, and its path gets -1.
    """
    paths, atoms = benefit.shape
    size = max(paths, atoms)  # Places beyond the real atoms are dummies with no benefit.
    indices = np.full(size + 1 + paths, -1)
    path_at, atom_of = indices[: size + 1], indices[size + 1 :]
    prices = np.zeros((2, size + 1))
    for path in range(paths):
        best, most = -1, 0.0
        for atom in range(atoms):
            if benefit[path, atom] > most:
                best, most = atom, benefit[path, atom]
        prices[0, path] = most
        if best >= 0 and path_at[best] < 0:
            path_at[best] = path
        elif best >= 0:
            _augment(benefit, path, path_at, prices)
    total = 0.0
    for atom in range(atoms):
        if path_at[atom] >= 0 and benefit[path_at[atom], atom] > 0:
            total += benefit[path_at[atom], atom]
            atom_of[path_at[atom]] = atom
    return total, atom_of


@kernel
def _augment(benefit: Floats, path: int, path_at: Ints, prices: Floats) -> None:
    """Add `path` to the matching by one step of the Hungarian method.

    Its best atom is taken, so other paths are moved to other places along the chain that loses the
    least benefit. `prices` [path | place, index] are the dual variables. The prices of a path and a
    place add up to at least their benefit, and to exactly that if the two are matched.
    """
    atoms, size = benefit.shape[1], len(path_at) - 1
    slack, came_from = np.full(size, np.inf), np.empty(size, np.int64)
    reached = np.zeros(size + 1, np.bool_)
    place, path_at[size] = size, path
    while path_at[place] >= 0:
        reached[place] = True
        mover, nearest, gap = path_at[place], -1, np.inf
        for other in range(size):
            if not reached[other]:
                worth = max(benefit[mover, other], 0.0) if other < atoms else 0.0
                if prices[0, mover] + prices[1, other] - worth < slack[other]:
                    slack[other] = prices[0, mover] + prices[1, other] - worth
                    came_from[other] = place
                if nearest < 0 or slack[other] < gap:
                    nearest, gap = other, slack[other]
        for other in range(size + 1):
            if reached[other]:
                prices[0, path_at[other]] -= gap
                prices[1, other] += gap
            elif other < size:
                slack[other] -= gap
        place = nearest
    while place != size:
        path_at[place] = path_at[came_from[place]]
        place = came_from[place]
