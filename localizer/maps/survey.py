"""A survey: the receivers that a ray tracer simulated for one station, and their rays."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from localizer.arrays import Floats, Ints, Selection, take_rows
from localizer.errors import InputError

SPEED_OF_LIGHT_M_S = 299_792_458.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Rays:
    """The rays of many receivers, end to end. Receiver i has `offsets[i]` up to `offsets[i + 1]`.

    Delays are float64 and the other columns float32. Arrival angles and phases that the source
    does not give are NaN. Arrival angles point from the receiver back along the ray.
    """

    offsets: Ints  # [receiver + 1]
    delay_s: Floats  # [ray], absolute
    power_db: Floats  # [ray], path gain
    aod_azimuth_deg: Floats  # [ray]
    aod_zenith_deg: Floats  # [ray]
    aoa_azimuth_deg: Floats  # [ray]
    aoa_zenith_deg: Floats  # [ray]
    phase_deg: Floats  # [ray]

    def __post_init__(self) -> None:
        object.__setattr__(self, "offsets", np.ascontiguousarray(self.offsets, np.int64))
        if self.offsets[:1].tolist() != [0] or (np.diff(self.offsets) < 0).any():
            raise InputError("offsets must start at 0 and never fall. Give the running ray count.")
        for name in RAY_COLUMNS:
            dtype = np.float64 if name == "delay_s" else np.float32
            column = np.ascontiguousarray(getattr(self, name), dtype)
            if column.shape != (self.offsets[-1],):
                raise InputError(
                    f"{name} has shape {column.shape} but the offsets count {self.offsets[-1]} "
                    "rays. Give one value per ray."
                )
            object.__setattr__(self, name, column)

    def columns(self) -> dict[str, Floats]:
        return {name: getattr(self, name) for name in RAY_COLUMNS}

    def take(self, receivers: Selection) -> Self:
        offsets, rays = take_rows(self.offsets, receivers)
        return type(self)(offsets=offsets, **{k: v[rays] for k, v in self.columns().items()})

    def u(self, boresight_deg: float) -> Floats:
        """Return [ray]: the direction cosine along a horizontal array facing `boresight_deg`."""
        azimuth_rad = np.radians(self.aod_azimuth_deg - np.float32(boresight_deg))
        return np.sin(np.radians(self.aod_zenith_deg)) * np.sin(azimuth_rad)


RAY_COLUMNS = tuple(field.name for field in fields(Rays) if field.name != "offsets")


@dataclass(frozen=True, kw_only=True, eq=False)
class Survey:
    """One station's receivers. A receiver may have no rays."""

    position_m: Floats  # [receiver, xyz]; z is NaN where the source gives no height
    rays: Rays
    station_position_m: tuple[float, float, float] | None = None
    carrier_hz: float | None = None

    def __post_init__(self) -> None:
        position_m = np.ascontiguousarray(self.position_m, np.float64)
        receivers = len(self.rays.offsets) - 1
        if position_m.shape != (receivers, 3):
            raise InputError(
                f"position_m has shape {position_m.shape} for {receivers} receivers. "
                "Give one x, y, z per receiver."
            )
        object.__setattr__(self, "position_m", position_m)
        if self.station_position_m is not None:
            station_m = np.asarray(self.station_position_m, float).ravel()
            if len(station_m) != 3 or not np.isfinite(station_m).all():
                raise InputError(
                    f"station_position_m is {station_m.tolist()}. Give its x, y and z."
                )
            object.__setattr__(self, "station_position_m", tuple(station_m.tolist()))

    def __len__(self) -> int:
        return len(self.position_m)
