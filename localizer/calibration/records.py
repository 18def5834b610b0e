"""What training and calibration leave behind, as records that a store can keep."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from localizer.arrays import Floats
from localizer.methods.interface import Model
from localizer.radio.sounder import Condition, Sounder

Basis = Literal["simulated", "measured"]


@dataclass(frozen=True, kw_only=True)
class Correction:
    """How the installed station differs from its map and from the description of its panel.

    Ports count from 0, in the order of the trained sounder. Empty tuples mean no correction.
    """

    pointing_deg: float = 0.0  # Add to the map's boresight.
    delay_offset_s: float = 0.0  # Add to the map's delays.
    tilt_deg: float = 0.0  # Add to the panel's downtilt.
    port_order: tuple[int, ...] = ()  # [port]: the captures' port that its antenna really feeds
    port_gain_db: tuple[float, ...] = ()  # [port], after reordering; captures are divided by it
    port_phase_deg: tuple[float, ...] = ()  # [port]
    dead_ports: tuple[int, ...] = ()  # The captures' ports that carry no signal.

    def __post_init__(self) -> None:
        for name in ("port_order", "port_gain_db", "port_phase_deg", "dead_ports"):
            object.__setattr__(self, name, tuple(np.asarray(getattr(self, name)).tolist()))

    @property
    def swapped_ports(self) -> tuple[int, ...]:
        """The ports whose cables lead to another port's antenna."""
        return tuple(port for port, source in enumerate(self.port_order) if port != source)


@dataclass(frozen=True, kw_only=True, eq=False)
class CalibrationSet:
    """Held-out fixes under one condition. Every score is kept, so any alpha can be answered."""

    condition: Condition
    first_arrival_aligned: bool
    basis: Basis
    score: Floats  # [fix], float32: error over the method's spread
    error_m: Floats  # [fix], float32
    misfit: Floats  # [fix], float32


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration:
    sets: tuple[CalibrationSet, ...]
    correction: Correction = field(default_factory=Correction)

    @property
    def basis(self) -> Basis:
        """Measured as soon as any set is."""
        return "measured" if any(one.basis == "measured" for one in self.sets) else "simulated"

    @property
    def typical_error_m(self) -> float:
        """The geometric mean of median and p90 over the sets of this basis; it ranks methods."""
        errors_m = [one.error_m for one in self.sets if one.basis == self.basis]
        quantiles_m = np.array([np.quantile(error_m, [0.5, 0.9]) for error_m in errors_m])
        return float(np.exp(np.log(quantiles_m + 1e-3).mean()))


@dataclass(frozen=True, kw_only=True, eq=False)
class Trained:
    """One method, ready to locate one sounder's observations on one map."""

    method: str
    sounder: Sounder
    model: Model
    calibration: Calibration
