"""Survey cells as stand-ins for queries, without letting one match itself."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from localizer.arrays import Ints
from localizer.errors import InputError
from localizer.maps.heights import places_of
from localizer.maps.radio_map import RadioMap

MIN_CELLS = 8
MAX_TUNING_CELLS = 400
MAX_CONFORMAL_CELLS = 600
_FOLD_SHARE = 0.08  # Hiding more at once would thin the map that the others are matched to.


@dataclass(frozen=True, kw_only=True, eq=False)
class Split:
    """Three disjoint sets of a map's cells, each in random order."""

    training: Ints  # Networks learn from these.
    tuning: Ints  # Weights and temperatures are chosen on these.
    conformal: Ints  # Radii rest on these, so nothing is fitted to them.


def split_cells(radio_map: RadioMap) -> Split:
    """Split the map's places, so that cells above one another are never in different sets.

    The split is always the same, so a later calibration knows which cells a stored model never saw.
    """
    place = places_of(radio_map)
    # NumPy promises that this generator's stream never changes, and no such thing of the newer one.
    rng = np.random.RandomState(0)
    places = rng.permutation(place.max() + 1)
    if len(places) < MIN_CELLS:
        raise InputError(
            f"The map has {len(places)} cells at distinct places, too few to hold any out. "
            f"Survey at least {MIN_CELLS} receivers, and some hundreds for a tight radius."
        )
    conformal = min(MAX_CONFORMAL_CELLS, round(0.3 * len(places)))
    held_out = conformal + min(MAX_TUNING_CELLS, round(0.15 * len(places)))
    # One cell of each place, at a random height. Any cell of a training place may be learned from.
    shuffled = rng.permutation(len(place))
    cells = shuffled[np.unique(place[shuffled], return_index=True)[1]][places]
    rank = np.argsort(places)[place]
    training = np.argsort(rank, kind="stable")[np.count_nonzero(rank < held_out) :]
    return Split(conformal=cells[:conformal], tuning=cells[conformal:held_out], training=training)


def hidden_folds(radio_map: RadioMap, cells: Ints) -> Iterator[tuple[Ints, RadioMap]]:
    """A few of `cells` at a time, with the map that lacks them but keeps their neighbours.

    The cells are really left out, so nothing derived from the map, such as a neighbour's path
    gradient, can carry their rays. The cells above and below them are left out too.
    """
    place = places_of(radio_map)
    apart_m = 1.5 * radio_map.spacing_m
    most = max(1, round(_FOLD_SHARE * (place.max() + 1)))
    xy_m = radio_map.xy_m[cells]
    folds: list[list[int]] = [[] for _ in range(-(-len(cells) // most))]
    for row in range(len(cells)):
        near = np.linalg.norm(xy_m - xy_m[row], axis=1) < apart_m
        open_folds = [fold for fold in folds if len(fold) < most]
        min(open_folds, key=lambda fold: (near[fold].sum(), len(fold))).append(row)
    for fold in folds:
        yield cells[fold], radio_map.take(~np.isin(place, place[cells[fold]]))
