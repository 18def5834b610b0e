"""Makes a survey of any size, for benchmarks that need more cells than real scenes have."""

import numpy as np

from localizer.maps.survey import SPEED_OF_LIGHT_M_S, Rays, Survey


def synthetic_survey(
    cells: int, rays: int = 10, spacing_m: float = 2**0.5, *, moved_m: float = 0.0
) -> Survey:
    """A square in front of a station at the origin. Each 20 m block has scatterers of its own.

    `moved_m` displaces them at random by about that much, as in a world that differs from its map.
    """
    side = int(np.ceil(cells**0.5))
    place = np.column_stack(np.divmod(np.arange(cells), side))
    xy_m = place * spacing_m + (20.0, -side * spacing_m / 2)
    block_place = (place * spacing_m // 20).astype(np.int64)
    _, first, block = np.unique(block_place @ (side, 1), return_index=True, return_inverse=True)
    rng = np.random.default_rng(0)
    scatterer_m = xy_m[first, None] + rng.normal(0, 25, (len(first), rays, 2))
    scatterer_m += np.random.default_rng(1).normal(0, moved_m, scatterer_m.shape)
    scatterer_m[:, 0] = 1e-3 * xy_m[first]  # Next to the station: the line of sight.
    loss_db = np.sort(rng.uniform(0, 28, (len(first), rays)), axis=1).astype(np.float32)
    back_m = scatterer_m[block] - xy_m[:, None]
    length_m = np.linalg.norm(scatterer_m, axis=2)[block] + np.linalg.norm(back_m, axis=2)
    leaving_deg = _azimuth_deg(scatterer_m)[block]
    leaving_deg[:, 0] = _azimuth_deg(xy_m)
    level_deg = np.full(cells * rays, 90, np.float32)
    return Survey(
        position_m=np.column_stack([xy_m, np.full(cells, 1.5)]),
        rays=Rays(
            offsets=np.arange(cells + 1) * rays,
            delay_s=length_m.ravel() / SPEED_OF_LIGHT_M_S,
            power_db=(-43 - 20 * np.log10(length_m) - loss_db[block]).ravel(),
            aod_azimuth_deg=leaving_deg.ravel(),
            aod_zenith_deg=level_deg,
            aoa_azimuth_deg=_azimuth_deg(back_m).ravel(),
            aoa_zenith_deg=level_deg,
            phase_deg=np.full(cells * rays, np.nan, np.float32),
        ),
        station_position_m=(0.0, 0.0, 1.5),
        carrier_hz=3.5e9,
    )


def _azimuth_deg(vector_m: np.ndarray) -> np.ndarray:
    return np.degrees(np.arctan2(vector_m[..., 1], vector_m[..., 0])).astype(np.float32)
