"""Between the cells: each nearby cell speaks for a position with a Gaussian weight.

The likelihood at a position is the weighted mean of the cells' likelihoods there. That carries a
path across the edge of its shadow, which no single cell's slopes can do.
"""

from typing import NamedTuple

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import inlined, kernel
from localizer.methods.likelihood.panel.paths.records import Records
from localizer.methods.likelihood.panel.paths.table import PathTable
from localizer.methods.likelihood.panel.scoring.association import Scoring, score
from localizer.methods.likelihood.panel.scoring.coherent import Coherent, coherent_score

REACH_SPACINGS = 0.5  # The Gaussian's standard deviation.
EDGE_WEIGHT = 0.9  # Where the weights sum to less, as past the last cell, the map fades out.
_NEAR_CELLS = 6
_LEAST_WEIGHT = 0.01


class Cells(NamedTuple):
    """The parts of a `PathTable` that kernels read."""

    xy_m: Floats
    first_arrival_ns: Floats
    neighbours: Ints
    offsets: Ints
    paths: Records
    spacing_m: float

    @classmethod
    def of(cls, table: PathTable) -> "Cells":
        return cls(*(getattr(table, name) for name in cls._fields))


def cells_near(table: PathTable, xy_m: Floats) -> tuple[Ints, Floats]:
    """[position, slot] twice: the cells that speak for each position, and their shares."""
    distance_m, cell = table.tree.query(xy_m, np.arange(min(_NEAR_CELLS, len(table))) + 1)
    weight = np.exp(-0.5 * (distance_m / (REACH_SPACINGS * table.spacing_m)) ** 2)
    weight[weight < _LEAST_WEIGHT] = 0
    return cell, weight / np.maximum(weight.sum(axis=1, keepdims=True), EDGE_WEIGHT)


@inlined
def paths_of(cells: Cells, cell: int) -> Records:
    return cells.paths[cells.offsets[cell] : cells.offsets[cell + 1]]


@kernel
def score_positions(
    scoring: Scoring,
    coherent: Coherent,
    weights: tuple[float, float],
    cells: Cells,
    xy_m: Floats,
    near: Ints,
    share: Floats,
    bias_ns: Floats,
) -> Floats:
    """[position, bias]: log-likelihoods. Past the map's edge, the share of no cell scores 0."""
    scores = np.empty(bias_ns.shape)
    for position in range(len(xy_m)):
        unmapped = 1 - share[position].sum()
        scores[position] = np.log(unmapped) if unmapped > 1e-6 else -np.inf
        for slot, cell in enumerate(near[position]):
            if not share[position, slot]:
                continue
            x_m = xy_m[position, 0] - cells.xy_m[cell, 0]
            y_m = xy_m[position, 1] - cells.xy_m[cell, 1]
            first_ns = cells.first_arrival_ns[cell] - scoring.frame.trigger_ns
            for bias in range(bias_ns.shape[1]):
                first_at_ns = first_ns + bias_ns[position, bias]
                value, count = score(scoring, paths_of(cells, cell), x_m, y_m, first_at_ns, 0.0)
                value = weights[0] * value + weights[1] * coherent_score(
                    coherent, paths_of(cells, cell), scoring.moved, count
                )
                value += np.log(share[position, slot])
                scores[position, bias] = np.logaddexp(scores[position, bias], value)
    return scores
