"""What fusing and tracking return."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from localizer.arrays import Floats
from localizer.calibration.records import Basis
from localizer.inference.fix import Status

Kind = Literal["fused", "tracked", "smoothed"]
# A station that is `silent` heard only noise, and one that is `invalid` gave unusable numbers.
Role = Literal["contributed", "disagreed", "silent", "invalid"]


@dataclass(frozen=True, kw_only=True)
class StationPart:
    """What one station's capture did to a fix. A station without a capture has no part."""

    station: str
    role: Role
    agreement: float  # The probability that it saw this device where the fix is; NaN if unused.
    snr_db: float  # As estimated; NaN if invalid.


@dataclass(frozen=True, kw_only=True)
class SceneFix:
    """One position from all the stations. An `invalid` fix has NaN for every number."""

    x_m: float
    y_m: float
    radius_m: float  # Infinite without a scene calibration, or with too few scores for `alpha`.
    status: Status
    kind: Kind  # A capture that came too late for its track is only `fused`.
    alpha: float
    basis: Basis
    clock_bias_s: float  # NaN if no capture is synchronized.
    velocity_x_m_s: float  # NaN for a fused fix.
    velocity_y_m_s: float
    track_length: int  # Captures since the track started, this one included; 0 for a fused fix.
    parts: tuple[StationPart, ...]
    reason: str = ""  # Why it is invalid, has an infinite radius, or is not tracked.

    def stations_that(self, role: Role) -> tuple[str, ...]:
        return tuple(part.station for part in self.parts if part.role == role)


@dataclass(frozen=True, eq=False)
class SceneFixes:
    """One fix for each row of the captures, in their order."""

    fixes: tuple[SceneFix, ...]

    def __len__(self) -> int:
        return len(self.fixes)

    def __getitem__(self, row: int) -> SceneFix:
        return self.fixes[row]

    def __iter__(self) -> Iterator[SceneFix]:
        return iter(self.fixes)

    @property
    def xy_m(self) -> Floats:
        """[row, xy]"""
        return np.array([(fix.x_m, fix.y_m) for fix in self.fixes])

    @property
    def radius_m(self) -> Floats:
        """[row]"""
        return np.array([fix.radius_m for fix in self.fixes])
