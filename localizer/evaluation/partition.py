"""Split a survey into a map and queries that lie between its cells."""

import numpy as np
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from localizer.arrays import Bools, Floats, Ints
from localizer.errors import InputError
from localizer.maps.holdout import MIN_CELLS
from localizer.maps.radio_map import RadioMap

SAME_PLACE_M = 1e-3
_NEIGHBOURS = 16  # Enough to connect the rows of a grid whose two spacings differ up to eightfold.


def hold_out(radio_map: RadioMap) -> tuple[RadioMap, RadioMap]:
    """Return the cells that stay in the map, and the cells that become queries."""
    is_query = checkerboard(radio_map.xy_m)
    if (kept := np.count_nonzero(~is_query)) < MIN_CELLS or not is_query.any():
        raise InputError(
            f"Holding out every other place leaves {kept} of the map's {len(radio_map)} cells "
            f"and {is_query.sum()} queries. Survey at least {2 * MIN_CELLS} distinct places, or "
            "evaluate on labelled captures."
        )
    return radio_map.take(~is_query), radio_map.take(is_query)


def checkerboard(xy_m: Floats) -> Bools:
    """Colour the points in two alternating colours. Returns [point], false for the first one.

    The colours alternate along the minimum spanning tree. On a grid, however turned or spaced, that
    tree follows the grid's lines and gives a checkerboard. On scattered points, each query's
    nearest neighbour stays in the map, so the query is as close to a cell as it was in the whole
    survey. Points above one another share a colour, so that no query has a cell at its own x and y.
    """
    stacked = KDTree(xy_m).query_pairs(SAME_PLACE_M, output_type="ndarray")
    place = _components(len(xy_m), stacked[:, 0], stacked[:, 1])
    places_m = xy_m[np.unique(place, return_index=True)[1]]
    count = len(places_m)
    if count == 1:
        return np.zeros(len(xy_m), bool)
    start, end = _spanning_tree(places_m)
    # Make two copies of each place, and let every edge join opposite copies of its ends. Each tree
    # then splits into two components, and the one that holds a place's first copy gives its colour.
    side = _components(2 * count, np.r_[start, start + count], np.r_[end + count, end])
    return (side[:count] > side[count:])[place]


def _spanning_tree(xy_m: Floats) -> tuple[Ints, Ints]:
    """Return the two ends of each edge. Groups of points that lie far apart get a tree each."""
    count, neighbours = len(xy_m), min(_NEIGHBOURS, len(xy_m) - 1)
    distance_m, neighbour = KDTree(xy_m).query(xy_m, k=range(2, neighbours + 2))
    edges = (np.repeat(np.arange(count), neighbours), neighbour.ravel())
    graph = coo_array((distance_m.ravel(), edges), shape=(count, count))
    return csgraph.minimum_spanning_tree(graph).nonzero()


def _components(nodes: int, start: Ints, end: Ints) -> Ints:
    """Return [node]: its connected component. They are numbered in order of their first nodes."""
    graph = coo_array((np.ones(len(start), bool), (start, end)), shape=(nodes, nodes))
    return csgraph.connected_components(graph, directed=False)[1]
