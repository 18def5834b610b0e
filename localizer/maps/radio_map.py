"""A radio map: cells with their first arrivals, merged atoms and raw rays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from localizer.arrays import Floats, Ints, Selection, take_rows
from localizer.errors import InputError
from localizer.maps.survey import Rays, Survey

FIRST_ARRIVAL_RANGE_DB = 30.0


@dataclass(frozen=True, kw_only=True)
class BuildSettings:
    """How rays become atoms. The merge widths are a quarter of the paper's resolution bin."""

    min_gain_db: float = -170.0  # Tracers leak weaker rays into buildings.
    dynamic_range_db: float = 30.0
    merge_delay_s: float = 2.5e-9
    merge_u: float = 1 / 32
    max_atoms: int = 12

    def __post_init__(self) -> None:
        widths = (self.dynamic_range_db, self.merge_delay_s, self.merge_u)
        if not all(width >= 0 for width in widths) or self.max_atoms < 1:
            raise InputError(
                f"{self} cannot build a map. Keep at least one atom, and give a dynamic range "
                "and merge widths of zero or more."
            )


@dataclass(frozen=True, kw_only=True, eq=False)
class Atoms:
    """Merged paths, flat: cell i owns `offsets[i]` up to `offsets[i + 1]`, strongest first."""

    offsets: Ints  # [cell + 1], int64
    delay_s: Floats  # [atom], float32, after the cell's first arrival
    u: Floats  # [atom], float32
    power: Floats  # [atom], float32, linear; a cell's strongest is 1

    def take(self, cells: Selection) -> Self:
        offsets, atoms = take_rows(self.offsets, cells)
        return type(self)(
            offsets=offsets, delay_s=self.delay_s[atoms], u=self.u[atoms], power=self.power[atoms]
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Learned:
    """What a map keeps of the captures that corrected it."""

    trust: Floats  # [ray], float32: from 0 for a ray as traced, to 1 if many captures corrected it
    missing: Floats  # [ray], float32: the share of the captures nearby in which it did not arrive
    xy_m: Floats  # [position, xy]: where those captures were labelled. Never score a fix there.

    def take(self, rays: Ints) -> Self:
        return replace(self, trust=self.trust[rays], missing=self.missing[rays])


@dataclass(frozen=True, kw_only=True, eq=False)
class RadioMap:
    """Cells are ordered by x, y and z; each has at least one ray, and its strongest comes first."""

    position_m: Floats  # [cell, xyz], float64; z is NaN where unknown
    first_arrival_s: Floats  # [cell], float64, absolute
    gain_db: Floats  # [cell], float32, the strongest raw ray
    atoms: Atoms
    rays: Rays
    boresight_deg: float
    station_position_m: tuple[float, float, float] | None
    carrier_hz: float | None
    settings: BuildSettings
    learned: Learned | None = None  # None for a map as it was traced.

    def __len__(self) -> int:
        return len(self.position_m)

    @property
    def xy_m(self) -> Floats:
        """[cell, xy]"""
        return self.position_m[:, :2]

    @cached_property
    def spacing_m(self) -> float:
        """The median distance from a cell to its nearest neighbour; 1 m for a lone cell."""
        from scipy.spatial import KDTree

        sample_m = self.xy_m[:: max(1, len(self) // 2000)]
        # Several neighbours, because cells at different heights may share an x and y.
        distance_m, _ = KDTree(self.xy_m, balanced_tree=False).query(sample_m, k=8)
        nearest_m = np.where(distance_m > 1e-6, distance_m, np.inf).min(axis=1)
        apart = np.isfinite(nearest_m)
        return float(np.median(nearest_m[apart])) if apart.any() else 1.0

    def take(self, cells: Selection) -> Self:
        """The map of just these cells."""
        return replace(
            self,
            position_m=self.position_m[cells],
            first_arrival_s=self.first_arrival_s[cells],
            gain_db=self.gain_db[cells],
            atoms=self.atoms.take(cells),
            rays=self.rays.take(cells),
            learned=self.learned and self.learned.take(take_rows(self.rays.offsets, cells)[1]),
        )

    def without(self, cells: Ints) -> Self:
        """The map with these cells left out."""
        kept = np.ones(len(self), bool)
        kept[cells] = False
        return self.take(kept)

    def survey(self) -> Survey:
        """The survey that builds this map again."""
        return Survey(
            position_m=self.position_m,
            rays=self.rays,
            station_position_m=self.station_position_m,
            carrier_hz=self.carrier_hz,
        )
