"""What training and calibrating a scene leave behind, as records that a store can keep."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from localizer.arrays import Floats
from localizer.calibration.conformal import conformal_quantile
from localizer.calibration.records import Basis
from localizer.scenes.filter.motion import ClockModel
from localizer.scenes.fixes import Kind

_INDEPENDENT_FIXES_PER_DEVICE = 3  # At most, because the errors along a walk are correlated.


@dataclass(frozen=True, kw_only=True)
class Situation:
    """Fixes in one situation share a radius, as a multiple of their spread."""

    kind: Kind  # The first fixes of a track count as fused.
    several_stations: bool  # Whether more than one station captured the transmission.


@dataclass(frozen=True, kw_only=True, eq=False)
class SceneSet:
    """Held-out fixes in one situation. Every score is kept, so any alpha can be answered."""

    situation: Situation
    basis: Basis
    devices: int  # How many devices the fixes are from. One device's errors are correlated.
    score: Floats  # [fix], float32: the error over the spread
    error_m: Floats  # [fix], float32

    def quantile(self, alpha: float) -> float:
        """The conformal quantile, with the margin of a sample as small as this one is in effect."""
        count = len(self.score)
        independent = min(count, _INDEPENDENT_FIXES_PER_DEVICE * self.devices)
        covered = (1 - alpha) * (1 + 1 / independent) / (1 + 1 / count)
        return conformal_quantile(self.score, 1 - covered)


@dataclass(frozen=True, kw_only=True)
class StationDelay:
    """A station's delay against the others, on top of what its own calibration corrects."""

    offset_s: float
    sigma_s: float  # How well that is known.


@dataclass(frozen=True, kw_only=True, eq=False)
class SceneCalibration:
    sets: tuple[SceneSet, ...] = ()
    delays: Mapping[str, StationDelay] = field(default_factory=dict)  # By station.
    clock: ClockModel = field(default_factory=ClockModel)
    format_version: int = 1  # The number of the filter whose scores these are.

    @property
    def basis(self) -> Basis:
        """Measured as soon as any set is."""
        return "measured" if any(one.basis == "measured" for one in self.sets) else "simulated"

    def without_delays_of(self, *stations: str) -> Self:
        """For stations whose models have changed since, and with them their own delays."""
        return replace(self, delays={k: v for k, v in self.delays.items() if k not in stations})

    def radius_per_spread(self, situation: Situation, alpha: float) -> tuple[float, Basis]:
        """A situation that was not measured gets at least the widest radius of those that were."""
        by_basis = {one.basis: one for one in self.sets if one.situation == situation}
        if "measured" in by_basis:
            return by_basis["measured"].quantile(alpha), "measured"
        known = [*by_basis.values(), *(one for one in self.sets if one.basis == "measured")]
        return max((one.quantile(alpha) for one in known), default=math.inf), "simulated"

    def why_no_radius(self, alpha: float) -> str:
        if not self.sets:
            return "The scene has no calibration of its radii. Train the scene."
        return (
            f"The scene's calibration holds too few such fixes for alpha = {alpha:g}. "
            "Ask for a larger alpha, or calibrate on more captures."
        )
