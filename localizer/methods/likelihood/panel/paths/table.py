"""A map as the engine reads it: every cell's paths for one panel and one resolution in delay."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from localizer.arrays import Floats, Ints, offsets_of
from localizer.maps.heights import level_neighbours, place_spacing_m
from localizer.maps.radio_map import RadioMap
from localizer.methods.likelihood.panel.aperture import Aperture
from localizer.methods.likelihood.panel.paths.merging import MAX_PATHS, merge_rays
from localizer.methods.likelihood.panel.paths.records import PATH, PLACE_AXES, Records
from localizer.methods.likelihood.panel.paths.slopes import fit_slopes
from localizer.radio.sounder import Sounder

LEADING_PATHS = 4
_CELLS_PER_CHUNK = 20_000  # Bounds the memory that the rays' temporary arrays take.


@dataclass(frozen=True, kw_only=True, eq=False)
class PathTable:
    """Cells keep the order and the numbers that they have in the map."""

    xy_m: Floats  # [cell, xy]
    first_arrival_ns: Floats  # [cell]
    neighbours: Ints  # [cell, neighbour] at the same height, or -1
    offsets: Ints  # [cell + 1]: cell i has the paths from offsets[i] up to offsets[i + 1]
    paths: Records  # PATH; a cell's strongest comes first
    leading: Floats  # [rank, absolute place | log power, cell]: the strongest paths, for screening
    aperture: Aperture
    spacing_m: float
    is_for_phones: bool  # Their polarization, which no map knows, changes each path's power.

    @classmethod
    def of(cls, radio_map: RadioMap, sounder: Sounder, bin_ns: float) -> Self:
        paths = np.zeros(np.diff(radio_map.rays.offsets).clip(max=MAX_PATHS).sum(), PATH)
        counts, written = [], 0
        for start in range(0, len(radio_map), _CELLS_PER_CHUNK):
            chunk = radio_map.take(slice(start, start + _CELLS_PER_CHUNK))
            counts.append(merge_rays(chunk, sounder, bin_ns, paths[written:]))
            written += int(counts[-1].sum())
        paths, offsets = paths[:written], offsets_of(np.concatenate(counts))
        xy_m, first_ns = np.ascontiguousarray(radio_map.xy_m), radio_map.first_arrival_s * 1e9
        aperture, spacing_m = Aperture.of(sounder.array), place_spacing_m(radio_map)
        neighbours = level_neighbours(radio_map, spacing_m)
        fit_slopes(
            xy_m, first_ns, neighbours, offsets, paths, aperture.width_wavelengths, spacing_m
        )
        return cls(
            xy_m=xy_m,
            first_arrival_ns=first_ns,
            neighbours=neighbours,
            offsets=offsets,
            paths=paths,
            leading=_leading(paths, offsets, first_ns),
            aperture=aperture,
            spacing_m=spacing_m,
            is_for_phones=sounder.panel is not None,
        )

    def __len__(self) -> int:
        return len(self.xy_m)

    @property
    def area_m2(self) -> float:
        """Each height counts, as it does in the sum over the cells."""
        return len(self) * self.spacing_m**2

    @cached_property
    def tree(self) -> KDTree:
        """Finds the cells near a position."""
        return KDTree(self.xy_m, balanced_tree=False)


def _leading(paths: Records, offsets: Ints, first_arrival_ns: Floats) -> Floats:
    leading = np.empty((LEADING_PATHS, PLACE_AXES + 1, len(first_arrival_ns)), np.float32)
    for rank in range(LEADING_PATHS):
        index = np.minimum(offsets[:-1] + rank, offsets[1:] - 1)
        leading[rank, :PLACE_AXES] = paths["place"][index].T
        leading[rank, 0] += first_arrival_ns
        # A cell with fewer paths repeats its last one, too faint to match anything.
        leading[rank, PLACE_AXES] = np.where(
            rank < np.diff(offsets), paths["log_power"][index], -50
        )
    return leading
