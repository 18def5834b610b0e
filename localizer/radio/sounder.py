"""The instrument that records observations, and the conditions it records them under."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import numpy as np

from localizer.arrays import Complexes, Floats, Ints
from localizer.errors import InputError
from localizer.radio.panel import Panel

DEFAULT_CLOCK_SIGMA_S = 10e-9


@dataclass(frozen=True, kw_only=True)
class Sounder:
    """The defaults are the paper's sounder. `dataclasses.asdict` gives plain JSON.

    Kind, antennas, panel, bandwidth and spacing say which sounder this is (see `matches`). The
    other fields say what training simulates; files may differ in them.
    """

    kind: Literal["power", "csi"] = "power"
    antennas: int = 16
    bandwidth_hz: float = 100e6
    delay_step_s: float = 5e-9  # For CSI: of the power map made from it.
    subcarrier_spacing_hz: float = 0.0  # 0 for power maps
    delay_start_s: float = -40e-9
    delay_count: int = 96
    first_arrival_aligned: bool = True
    has_profile: bool = True
    clock_sigma_s: float = DEFAULT_CLOCK_SIGMA_S
    panel: Panel | None = None  # CSI only. None: the ideal half-wavelength line.

    def __post_init__(self) -> None:
        if isinstance(self.panel, dict):  # As JSON holds it.
            object.__setattr__(self, "panel", Panel(**self.panel))
        if self.panel is not None and (self.kind, self.antennas) != ("csi", len(self.panel)):
            raise InputError(
                f"A panel of {len(self.panel)} ports needs CSI from as many antennas. "
                "Make the sounder with Sounder.csi(panel=...)."
            )
        if self.kind != "power" and not (self.kind == "csi" and self.subcarrier_spacing_hz > 0):
            raise InputError("Make a sounder with Sounder() for power maps, or with Sounder.csi().")
        for name in ("antennas", "bandwidth_hz", "delay_step_s", "delay_count"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name} is {getattr(self, name)}. Give a positive number.")

    @classmethod
    def csi(
        cls,
        *,
        antennas: int = 16,
        bandwidth_hz: float = 100e6,
        subcarriers: int = 128,
        clock_sigma_s: float = DEFAULT_CLOCK_SIGMA_S,
        panel: Panel | None = None,
    ) -> "Sounder":
        """A sounder of OFDM CSI. A panel brings its own number of antennas."""
        if not (bandwidth_hz > 0 and subcarriers > 0):
            raise InputError(
                f"There are {subcarriers} subcarriers in {bandwidth_hz} Hz. Give positive numbers."
            )
        return cls(
            kind="csi",
            antennas=antennas if panel is None else len(panel),
            bandwidth_hz=bandwidth_hz,
            delay_step_s=0.5 / bandwidth_hz,
            subcarrier_spacing_hz=bandwidth_hz / subcarriers,
            delay_start_s=0.0,
            delay_count=2 * subcarriers,
            first_arrival_aligned=False,
            has_profile=False,
            clock_sigma_s=clock_sigma_s,
            panel=panel,
        )

    @property
    def array(self) -> Panel:
        """The panel, or the ideal line if none is described."""
        return self.panel or _ideal_line(self.antennas)

    @property
    def is_ideal_line(self) -> bool:
        """Whether the antennas are those of the paper, whether described or not."""
        return self.panel is None or _ideal_line(self.antennas).ports_in(self.panel) is not None

    def at_carrier(self, carrier_hz: float | None) -> "Sounder":
        """The sounder on a map with this carrier. A panel that states its own keeps it."""
        if self.panel is None or self.panel.carrier_hz is not None:
            return self
        return replace(self, panel=self.panel.at_carrier(carrier_hz))

    def ports_in(self, other: "Sounder") -> Ints | None:
        """[port]: where `other` lists each of these antennas. None if it has other antennas."""
        if self.panel is None and other.panel is None:
            return np.arange(self.antennas) if self.antennas == other.antennas else None
        return self.array.ports_in(other.array)

    @property
    def delay_s(self) -> Floats:
        """[delay]: the grid of a power map."""
        return self.delay_start_s + self.delay_step_s * np.arange(self.delay_count)

    @property
    def frequency_hz(self) -> Floats:
        """[subcarrier]: a full comb centred on the carrier."""
        count = round(self.bandwidth_hz / self.subcarrier_spacing_hz)
        return (np.arange(count) - count // 2) * self.subcarrier_spacing_hz

    @property
    def period_s(self) -> float:
        """Delays this far apart look the same. Infinite for a power map."""
        return 1 / self.subcarrier_spacing_hz if self.kind == "csi" else math.inf

    def nearest_alias_s(self, delay_s: Floats) -> Floats:
        """Of the delays that this sounder cannot tell from `delay_s`, the one nearest to zero."""
        if self.kind == "power":
            return delay_s
        return delay_s - self.period_s * np.round(delay_s / self.period_s)

    def matches(self, other: "Sounder") -> bool:
        """Whether a model for this sounder serves the other's observations."""
        return self.matches_but_for_panel(other) and self.ports_in(other) is not None

    def matches_but_for_panel(self, other: "Sounder") -> bool:
        if (self.kind, self.antennas) != (other.kind, other.antennas):
            return False
        if self.kind == "power":
            return math.isclose(
                self.bandwidth_hz, other.bandwidth_hz, rel_tol=0.01
            ) and math.isclose(self.delay_step_s, other.delay_step_s, rel_tol=0.01)
        # A file that leaves its guard tones out spans less than the channel it was recorded in.
        return math.isclose(self.bandwidth_hz, other.bandwidth_hz, rel_tol=0.3) and math.isclose(
            self.subcarrier_spacing_hz, other.subcarrier_spacing_hz, rel_tol=0.01
        )

    def __str__(self) -> str:
        antennas = self.panel or f"{self.antennas} antennas"
        array = f"{antennas}, {self.bandwidth_hz / 1e6:.4g} MHz"
        if self.kind == "csi":
            return f"CSI ({array}, {self.subcarrier_spacing_hz / 1e3:.5g} kHz spacing)"
        return f"power map ({array}, {self.delay_step_s * 1e9:.4g} ns step)"


@dataclass(frozen=True, kw_only=True, order=True)
class Condition:
    """What changes from fix to fix for one sounder. One training covers all conditions."""

    snr_db: float = 15.0
    snapshots: int = 4
    synchronized: bool = True
    clock_sigma_s: float = 0.0  # Of a synchronized clock. 0: the sounder's own.

    def __str__(self) -> str:
        clock = f" clock {self.clock_sigma_s * 1e9:.4g} ns" if self.clock_sigma_s else ""
        if not self.synchronized:
            clock = " unsynchronized"
        return f"{self.snr_db:g} dB S={self.snapshots}{clock}"


@cache
def _ideal_line(antennas: int) -> Panel:
    return Panel.line(antennas)


def beam_u(antennas: int) -> Floats:
    """[beam]: where each beam of the unitary DFT looks."""
    return -1 + 2 * np.arange(antennas) / antennas


def steering(u: Floats, antennas: int) -> Complexes:
    """[..., antenna]: the unit-norm response exp(+jπmu) of a half-wavelength array."""
    return unit_phasor(np.pi * u[..., None] * np.arange(antennas)) / np.float32(antennas**0.5)


def beam_response(u: Floats, antennas: int) -> Complexes:
    """[..., beam]: the amplitude that a path at `u` puts into each beam."""
    return steering(u, antennas) @ steering(beam_u(antennas), antennas).conj().T


def unit_phasor(angle_rad: Floats) -> Complexes:
    """exp(j·angle) in single precision, several times faster than the complex exponential."""
    angle_rad = angle_rad.astype(np.float32)
    phasor = np.empty(angle_rad.shape, np.complex64)
    phasor.real, phasor.imag = np.cos(angle_rad), np.sin(angle_rad)
    return phasor
