"""Changes to the rays of a map, and the map that they give."""

from dataclasses import dataclass, replace

import numpy as np

from localizer.arrays import Floats, Ints, offsets_of, owners_of
from localizer.learning.reading import DELAY, POWER
from localizer.maps.building import with_rays
from localizer.maps.radio_map import Learned, RadioMap
from localizer.maps.survey import Rays
from localizer.methods.likelihood.panel.aperture import Aperture
from localizer.methods.likelihood.panel.paths.merging import received_power
from localizer.radio.panel import Panel, leaving_directions
from localizer.radio.sounder import Sounder

DB_PER_NEPER = 10 / np.log(10)

_FLAT_BELOW = 0.1  # A panel is flat if no axis that it resolves leans more than this out of it.


@dataclass(frozen=True, kw_only=True, eq=False)
class LooseRays:
    """Rays in any order, each with its cell and with what `Learned` keeps of it."""

    cell: Ints  # [ray]
    columns: dict[str, Floats]  # Those of `Rays`, and "trust" and "missing".

    @classmethod
    def of(cls, radio_map: RadioMap) -> "LooseRays":
        cell, learned = owners_of(radio_map.rays.offsets), radio_map.learned
        zeros = np.zeros(len(cell), np.float32)
        trust, missing = (learned.trust, learned.missing) if learned else (zeros, zeros)
        return cls(
            cell=cell, columns=radio_map.rays.columns() | {"trust": trust, "missing": missing}
        )

    def __add__(self, other: "LooseRays") -> "LooseRays":
        return LooseRays(
            cell=np.concatenate([self.cell, other.cell]),
            columns={k: np.concatenate([v, other.columns[k]]) for k, v in self.columns.items()},
        )

    def on_cells_of(self, radio_map: RadioMap) -> tuple[RadioMap, Ints]:
        """That map with these rays instead of its own, and [ray] where each was among these."""
        order = np.lexsort((-self.columns["power_db"].astype(np.float32), self.cell))
        columns = {name: values[order] for name, values in self.columns.items()}
        learned = Learned(
            trust=columns.pop("trust").astype(np.float32),
            missing=columns.pop("missing").astype(np.float32),
            xy_m=radio_map.learned.xy_m if radio_map.learned else np.empty((0, 2)),
        )
        rays = Rays(offsets=offsets_of(np.bincount(self.cell)), **columns)
        return replace(with_rays(radio_map, rays), learned=learned), order


def with_cells_of(whole: RadioMap, cells: Ints, part: RadioMap, xy_m: Floats) -> RadioMap:
    """The whole map, in which these cells have the rays that `part` learned at `xy_m`."""
    others = np.setdiff1d(np.arange(len(whole)), cells)
    kept, learned = LooseRays.of(whole.take(others)), LooseRays.of(part)
    rays = replace(kept, cell=others[kept.cell]) + replace(learned, cell=cells[learned.cell])
    radio_map, _ = rays.on_cells_of(whole)
    assert radio_map.learned is not None
    xy_m = np.unique(np.concatenate([radio_map.learned.xy_m, xy_m]), axis=0)
    return replace(radio_map, learned=replace(radio_map.learned, xy_m=xy_m))


def corrected_rays(
    radio_map: RadioMap, panel: Panel, change: Floats, trust: Floats, missing: Floats
) -> LooseRays:
    """The map's rays in their order, with `change` [ray, quantity] added and the trust won."""
    loose, rays = LooseRays.of(radio_map), radio_map.rays
    level = leaving_directions(rays, radio_map.boresight_deg)
    azimuth_deg, zenith_deg = turned(level, change[:, 1:POWER], panel, radio_map.boresight_deg)
    is_turned = change[:, 1:POWER].any(axis=1)
    earlier_trust = loose.columns["trust"]
    columns = loose.columns | {
        "delay_s": np.maximum(rays.delay_s + 1e-9 * change[:, DELAY], 0),
        "power_db": rays.power_db + DB_PER_NEPER * change[:, POWER],
        "aod_azimuth_deg": np.where(is_turned, azimuth_deg, rays.aod_azimuth_deg),
        "aod_zenith_deg": np.where(is_turned, zenith_deg, rays.aod_zenith_deg),
        "trust": earlier_trust + (1 - earlier_trust) * trust,
        "missing": loose.columns["missing"] * (1 - trust) + missing,
    }
    columns["missing"] = columns["missing"].clip(max=1)
    return replace(loose, columns=columns)


def turned(
    level: Floats, by_bins: Floats, panel: Panel, boresight_deg: float
) -> tuple[Floats, Floats]:
    """The azimuths and zeniths in degrees, of directions [ray, xyz] that are moved by these bins.

    What the panel cannot see of a direction stays as it was, such as the side of the panel that a
    ray leaves on, or the elevation for a single row of antennas.
    """
    aperture = Aperture.of(panel)
    per_bin = aperture.bins_per_cosine / aperture.width_wavelengths.clip(1e-9) ** 2
    out, left, up = (panel.tilted(level.astype(float)) + by_bins @ per_bin.T).T
    if (abs(per_bin[0]) * aperture.width_wavelengths).max() < _FLAT_BELOW:
        left = left.clip(-1, 1)
        up = up.clip(-np.sqrt(1 - left**2), np.sqrt(1 - left**2))
        out = np.copysign(np.sqrt(np.maximum(1 - left**2 - up**2, 0)), out)
    x, y, z = panel.tilted(np.eye(3)) @ [out, left, up]  # Back into the level frame.
    azimuth_deg = (np.degrees(np.arctan2(y, x)) + boresight_deg + 180) % 360 - 180
    return azimuth_deg, np.degrees(np.arctan2(np.hypot(x, y), z))


def ray_quantities(radio_map: RadioMap, sounder: Sounder) -> Floats:
    """[ray, quantity], as the panel receives each ray. The power is a path gain, in nepers."""
    rays, panel, cell = radio_map.rays, sounder.array, owners_of(radio_map.rays.offsets)
    direction = panel.tilted(leaving_directions(rays, radio_map.boresight_deg))
    power = np.log(received_power(radio_map, sounder, cell, direction) + 1e-30)
    bins = direction @ Aperture.of(panel).bins_per_cosine
    return np.column_stack(
        [rays.delay_s * 1e9, bins, power + radio_map.gain_db[cell] / DB_PER_NEPER]
    )
