"""Finds a map's densest window. The paper studies the densest 120 × 80 m of its scene."""

import numpy as np

from localizer.maps.radio_map import RadioMap


def densest_window(radio_map: RadioMap, width_m: int, height_m: int) -> RadioMap:
    """Return the rectangle with the most cells, to the metre. Ties go to the least x, then y."""
    # The margin keeps a grid point that is stored a hair short of its metre from slipping down.
    square = (radio_map.xy_m - radio_map.xy_m.min(axis=0) + 0.01).astype(int)
    size = np.array([width_m, height_m])
    below = np.zeros(np.maximum(square.max(axis=0) + 1, size) + 1, int)
    np.add.at(below, tuple(square.T + 1), 1)
    below = below.cumsum(axis=0).cumsum(axis=1)
    strips = below[width_m:] - below[:-width_m]
    counts = strips[:, height_m:] - strips[:, :-height_m]
    inside = square - np.unravel_index(counts.argmax(), counts.shape)
    return radio_map.take(((inside >= 0) & (inside < size)).all(axis=1))
