"""Maps that were surveyed at several heights. The cells above one another share a *place*."""

import numpy as np

from localizer.arrays import Ints
from localizer.maps.radio_map import RadioMap

NEIGHBOURS = 8
NEIGHBOUR_REACH_SPACINGS = 2.3

_SAME_PLACE_M = 1e-3


def places_of(radio_map: RadioMap) -> Ints:
    """[cell]: the number of its place. With a single height, that is the cell's own number."""
    rounded = np.round(radio_map.xy_m / _SAME_PLACE_M)
    _, first, place = np.unique(rounded @ [1, 1j], return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[place]


def place_spacing_m(radio_map: RadioMap) -> float:
    """The median distance from a place to the nearest other one; 1 m if there is only one."""
    from scipy.spatial import KDTree  # Late, so that commands which only list do not load SciPy.

    xy_m = radio_map.xy_m[np.unique(places_of(radio_map), return_index=True)[1]]
    if len(xy_m) < 2:
        return 1.0
    distance_m, _ = KDTree(xy_m, balanced_tree=False).query(xy_m[:: max(1, len(xy_m) // 2000)], 2)
    return float(np.median(distance_m[:, 1]))


def level_neighbours(radio_map: RadioMap, spacing_m: float) -> Ints:
    """[cell, neighbour]: the nearest cells at each cell's own height, then -1 for none."""
    from scipy.spatial import KDTree

    reach_m = NEIGHBOUR_REACH_SPACINGS * spacing_m
    place, z_m = places_of(radio_map), np.nan_to_num(radio_map.position_m[:, 2])
    order = np.lexsort((z_m, place))
    gaps_m = np.diff(z_m[order])[np.diff(place[order]) == 0]
    points_m = radio_map.xy_m
    if (gaps_m > 0).any():
        # Heights are stretched until the next one is out of reach. A slope of the ground is not.
        stretch = 1.1 * reach_m / np.quantile(gaps_m[gaps_m > 0], 0.1)
        points_m = np.column_stack([points_m, z_m * stretch])
    tree = KDTree(points_m, balanced_tree=False)
    _, cells = tree.query(points_m, NEIGHBOURS + 1, distance_upper_bound=reach_m)
    return np.where(cells[:, 1:] < len(radio_map), cells[:, 1:], -1).astype(np.int32)
