"""Functions that are smooth along each path, and free to differ from one path to the next.

A survey does not say which rays of neighbouring cells are the same path. But such rays are alike
in a few features, such as their angles. So the space of those features is cut into tiles, many
times over and each time differently. A function has one weight for each tile, and its value for a
ray is the sum over the tiles that hold the ray. Two rays then get similar values if they share many
tiles. This approximates a Gaussian process, at a cost that is linear in the number of rays.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from localizer.arrays import Floats, Ints, owners_of
from localizer.maps.radio_map import RadioMap
from localizer.maps.survey import SPEED_OF_LIGHT_M_S

# Each kind of tiling names its features, with the range from which a tile's size is drawn.
KINDS = {
    # A reflection keeps its mirror image of the station along the whole wall.
    "wall": {"x_m": (40, 200), "y_m": (40, 200), "image_x_m": (5, 20), "image_y_m": (5, 20)},
    # A ray that bends round an edge has no fixed image, but its angles change slowly.
    "street": {
        **{"x_m": (15, 80), "y_m": (15, 80), "detour_m": (15, 80)},
        **{"leaving_deg": (4, 15), "arriving_deg": (25, 90)},
    },
    # A van shades a few metres of the paths that come from its side.
    "shadow": {
        **{"x_m": (4, 10), "y_m": (4, 10), "detour_m": (10, 40)},
        **{"leaving_deg": (4, 12), "arriving_deg": (20, 60)},
    },
}
TILINGS_PER_KIND = 24


@dataclass(frozen=True, eq=False)
class Tiles:
    """The tiles that hold any ray which a capture has shown. Other tiles have no weight.

    They are numbered by the first ray that they hold. Tiles that are near each other on the map are
    then near each other in memory, which makes sums over them several times faster on a large map.
    """

    keys: list[Ints]  # [tiling][key], sorted
    number: list[Ints]  # [tiling][key]: the tile that has this key
    kind: Ints  # [tile], over all tilings: an index into KINDS

    @classmethod
    def holding(cls, keys: Ints) -> Self:
        """From the `tile_keys` of the rays that were shown, in the map's order."""
        known, first_ray = zip(*(np.unique(row, return_index=True) for row in keys), strict=True)
        counts = [len(row) for row in known]
        kind = np.repeat(np.arange(len(known)) // TILINGS_PER_KIND, counts)
        order = np.argsort(np.concatenate(first_ray), kind="stable")
        return cls(list(known), np.split(np.argsort(order), np.cumsum(counts)[:-1]), kind[order])

    def membership(self, keys: Ints) -> csr_array:
        """[ray, tile]: 1 where the tile holds the ray."""
        tile, is_held = np.empty(keys.shape, np.int32), np.empty(keys.shape, bool)
        for row, (known, number) in enumerate(zip(self.keys, self.number, strict=True)):
            place = np.searchsorted(known, keys[row]).clip(max=len(known) - 1)
            tile[row], is_held[row] = number[place], known[place] == keys[row]
        offsets = np.concatenate([[0], np.cumsum(is_held.sum(axis=0))])
        columns = tile.T[is_held.T]
        ones = np.ones(len(columns), np.float32)
        return csr_array((ones, columns, offsets), shape=(keys.shape[1], len(self.kind)))


def tile_keys(features: dict[str, Floats], rays: Ints) -> Ints:
    """[tiling, ray]: a number that names the tile which holds each of these rays."""
    rng = np.random.default_rng(0)  # Every call must cut the same tiles.
    chosen = {name: values[rays] for name, values in features.items()}
    keys = np.zeros((len(KINDS) * TILINGS_PER_KIND, len(rays)), np.int64)
    for row, key in enumerate(keys):
        scale = rng.random()
        for name, (least, most) in list(KINDS.values())[row // TILINGS_PER_KIND].items():
            size = least * (most / least) ** scale
            if name.endswith("_deg"):  # Whole tiles must fit round the circle.
                count = round(360 / size)
                index = np.floor(chosen[name] * (count / 360) + rng.random()) % count
            else:
                index = np.floor(chosen[name] / size + rng.random())
            key += index.astype(np.int64) * rng.integers(1 << 62)  # A hash; it may overflow.
    return keys


def ray_features(radio_map: RadioMap) -> dict[str, Floats]:
    """[ray] for each feature. All are as seen from above, so a ground bounce follows its path."""
    rays, cell = radio_map.rays, owners_of(radio_map.rays.offsets)
    x_m, y_m = radio_map.xy_m[cell].T
    level_m = rays.delay_s * SPEED_OF_LIGHT_M_S * np.sin(np.radians(rays.aod_zenith_deg))
    arriving_rad, leaving_rad = np.radians([rays.aoa_azimuth_deg, rays.aod_azimuth_deg])
    # Without an arrival angle, the image is where the station would be if the ray ran straight.
    towards_rad = np.where(np.isnan(arriving_rad), leaving_rad + np.pi, arriving_rad)
    shortest_m = radio_map.first_arrival_s[cell] * SPEED_OF_LIGHT_M_S
    if radio_map.station_position_m is not None:
        shortest_m = np.linalg.norm(radio_map.xy_m - radio_map.station_position_m[:2], axis=1)[cell]
    return {
        "x_m": x_m,
        "y_m": y_m,
        "image_x_m": x_m + level_m * np.cos(towards_rad),
        "image_y_m": y_m + level_m * np.sin(towards_rad),
        "leaving_deg": rays.aod_azimuth_deg,
        "arriving_deg": np.nan_to_num(rays.aoa_azimuth_deg),
        "detour_m": level_m - shortest_m,
    }
