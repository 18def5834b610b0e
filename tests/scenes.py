"""Small scenes whose rays are exact, for tests."""

import numpy as np

from localizer.maps.survey import SPEED_OF_LIGHT_M_S, Rays, Survey
from localizer.radio.sounder import Condition

STATION_M = (0.0, 0.0, 10.0)
FEW_CONDITIONS = (Condition(snr_db=15), Condition(snr_db=15, synchronized=False))


def grid(columns, rows, spacing_m=1.0):
    """[receiver, xy], starting at (20, -5)."""
    x, y = np.meshgrid(np.arange(columns), np.arange(rows), indexing="ij")
    return np.column_stack([x.ravel(), y.ravel()]) * spacing_m + (20.0, -5.0)


def courtyard(columns=16, rows=12, spacing_m=1.0, *, xy_m=None, wall_shift_m=0.0):
    """Line of sight and the reflections off three walls, by the image method.

    The station faces +x. The walls stand at y = -14, y = 45 and x = 75, so keep receivers inside.
    `xy_m` replaces the grid, and `wall_shift_m` moves the walls outwards.
    """
    xy_m = grid(columns, rows, spacing_m) if xy_m is None else np.asarray(xy_m, float)
    position_m = np.column_stack([xy_m, np.full(len(xy_m), 1.5)])
    south, north, east = -14 - wall_shift_m, 45 + wall_shift_m, 75 + wall_shift_m
    # The station's image, and the axes that the walls have flipped on the way.
    images = [
        ((0, 0), (1, 1)),
        ((0, 2 * south), (1, -1)),
        ((0, 2 * north), (1, -1)),
        ((2 * east, 0), (-1, 1)),
        ((2 * east, 2 * south), (-1, -1)),
    ]
    image_m = np.array([(*xy, STATION_M[2]) for xy, _ in images])
    flip = np.array([(*signs, 1) for _, signs in images])
    travel_m = position_m[:, None] - image_m
    length_m = np.linalg.norm(travel_m, axis=2)
    leaving, arriving = travel_m * flip, -travel_m
    columns = {
        "delay_s": length_m / SPEED_OF_LIGHT_M_S,
        "power_db": -43.3 - 20 * np.log10(length_m) - 2.0 * (flip < 0).sum(axis=1),
        "aod_azimuth_deg": np.degrees(np.arctan2(leaving[..., 1], leaving[..., 0])),
        "aod_zenith_deg": np.degrees(np.arccos(leaving[..., 2] / length_m)),
        "aoa_azimuth_deg": np.degrees(np.arctan2(arriving[..., 1], arriving[..., 0])),
        "aoa_zenith_deg": np.degrees(np.arccos(arriving[..., 2] / length_m)),
        "phase_deg": np.full(length_m.shape, np.nan),
    }
    rays = Rays(
        offsets=np.arange(len(xy_m) + 1) * len(images),
        **{name: values.ravel() for name, values in columns.items()},
    )
    return Survey(position_m=position_m, rays=rays, station_position_m=STATION_M, carrier_hz=3.5e9)
