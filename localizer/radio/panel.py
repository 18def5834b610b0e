"""An antenna panel: where its ports are, how they are polarized, and what each one receives.

The panel's frame has x out of its face, y to its left and z up. It is turned by the map's
boresight about the scene's z, and then tilted down. A ray that leaves along the unit vector k in
that frame reaches the port at p with the factor exp(+j2π k·p / λ), times the element's pattern.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Literal, Self

import numpy as np

from localizer.arrays import Complexes, Floats, Ints
from localizer.errors import InputError
from localizer.maps.survey import SPEED_OF_LIGHT_M_S, Rays

ElementPattern = Literal["isotropic", "tr38901"]
ELEMENT_PATTERNS: tuple[ElementPattern, ...] = ("isotropic", "tr38901")
MAX_PORTS = 1024

_CARRIERS_HZ = (1e6, 1e13)
_WIDEST_WAVELENGTHS = 200.0  # A wider panel is almost surely given in the wrong unit.
# Two descriptions are of the same panel when they agree this closely.
_SAME_WAVELENGTHS, _SAME_DEG = 0.02, 0.05


@dataclass(frozen=True, kw_only=True)
class Panel:
    """Ports in the order in which captures list them. `dataclasses.asdict` gives plain JSON."""

    position: tuple[tuple[float, float, float], ...]  # [port, xyz], from any origin
    position_unit: Literal["m", "wavelength"] = "m"
    slant_deg: tuple[float, ...] = ()  # [port]; 0 is vertical and 90 horizontal. Empty: all 0.
    element_pattern: ElementPattern = "isotropic"
    downtilt_deg: float = 0.0  # Positive is down.
    carrier_hz: float | None = None  # None: the map's.

    def __post_init__(self) -> None:
        position = _finite("The ports' positions", self.position)
        if position.ndim != 2 or position.shape[1] != 3 or not 0 < len(position) <= MAX_PORTS:
            raise InputError(
                f"The ports' positions have the shape {position.shape}. "
                f"Give x, y and z for each of 1 to {MAX_PORTS} ports."
            )
        slant_deg = _finite("The ports' slants", self.slant_deg).ravel()
        if len(slant_deg) not in (0, 1, len(position)):
            raise InputError(
                f"There are {len(slant_deg)} slants for {len(position)} ports. Give one each."
            )
        slant_deg = np.resize(slant_deg, len(position))
        object.__setattr__(self, "position", tuple(map(tuple, position.tolist())))
        object.__setattr__(self, "slant_deg", tuple(slant_deg.tolist()))
        self._require_plausible()

    def _require_plausible(self) -> None:
        if self.element_pattern not in ELEMENT_PATTERNS:
            raise InputError(
                f"There is no element pattern {self.element_pattern!r}. "
                f"Choose {' or '.join(ELEMENT_PATTERNS)}."
            )
        if self.position_unit not in ("m", "wavelength"):
            raise InputError(f"position_unit is {self.position_unit!r}. Choose m or wavelength.")
        if not abs(self.downtilt_deg) <= 90:
            raise InputError(f"The downtilt is {self.downtilt_deg}. Give -90 to 90 degrees.")
        if self.carrier_hz is not None and not (
            _CARRIERS_HZ[0] <= self.carrier_hz <= _CARRIERS_HZ[1]
        ):
            raise InputError(f"The carrier is {self.carrier_hz:g}. Give it in hertz, as in 3.5e9.")
        if self.has_scale and (width := np.ptp(self.wavelengths, 0).max()) > _WIDEST_WAVELENGTHS:
            raise InputError(
                f"The panel is {width:.0f} wavelengths wide. "
                "Give the ports' positions in metres, and the carrier in hertz."
            )

    @classmethod
    def grid(
        cls,
        rows: int,
        columns: int,
        slants: int = 1,
        *,
        row_spacing_wavelengths: float = 0.5,
        column_spacing_wavelengths: float = 0.5,
        element_pattern: ElementPattern = "isotropic",
        downtilt_deg: float = 0.0,
        carrier_hz: float | None = None,
    ) -> Self:
        """A rectangular panel. One slant is vertical, and two are +45° and −45°.

        Ports run by slant, then by row from the bottom up, then by column along +y.
        """
        if min(rows, columns) < 1 or slants not in (1, 2) or rows * columns * slants > MAX_PORTS:
            raise InputError(
                f"Cannot make a panel of {rows}x{columns}x{slants}. Give rows and columns of at "
                f"least 1, 1 or 2 slants, and at most {MAX_PORTS} ports."
            )
        if not (row_spacing_wavelengths > 0 and column_spacing_wavelengths > 0):
            raise InputError("A spacing is not positive. Give it in wavelengths, such as 0.5.")
        slant, row, column = np.indices((slants, rows, columns)).reshape(3, -1)
        across, up = column * column_spacing_wavelengths, row * row_spacing_wavelengths
        return cls(
            position=tuple(zip(0.0 * up, across, up, strict=True)),
            position_unit="wavelength",
            slant_deg=tuple(45.0 - 90 * slant) if slants == 2 else (),
            element_pattern=element_pattern,
            downtilt_deg=downtilt_deg,
            carrier_hz=carrier_hz,
        )

    @classmethod
    def line(cls, antennas: int) -> Self:
        """The ideal line: the paper's horizontal array, with half a wavelength between antennas."""
        return cls.grid(1, antennas)

    def __len__(self) -> int:
        return len(self.position)

    @property
    def has_scale(self) -> bool:
        """Whether the ports' distances are known in wavelengths."""
        return self.position_unit == "wavelength" or self.carrier_hz is not None

    def at_carrier(self, carrier_hz: float | None) -> Self:
        """The panel with this carrier, unless it states one of its own."""
        if self.carrier_hz is None and carrier_hz is not None:
            return replace(self, carrier_hz=carrier_hz)
        if not self.has_scale:
            raise InputError(
                "The ports' positions are in metres, and neither the panel nor the map states the "
                "carrier. Give carrier_hz with the panel."
            )
        return self

    @cached_property
    def wavelengths(self) -> Floats:
        """[port, xyz]: the ports' positions in wavelengths, from their centre."""
        position = np.array(self.position)
        if self.position_unit == "m":
            position *= (self.at_carrier(None).carrier_hz or math.nan) / SPEED_OF_LIGHT_M_S
        return position - position.mean(axis=0)

    def tilted_by(self, down_deg: float) -> Self:
        return replace(self, downtilt_deg=min(max(self.downtilt_deg + down_deg, -90.0), 90.0))

    def tilted(self, direction: Floats) -> Floats:
        """[..., xyz] in the panel's frame, from directions in the level frame of the boresight."""
        cos, sin = np.cos(np.radians(self.downtilt_deg)), np.sin(np.radians(self.downtilt_deg))
        return direction @ np.array([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]], direction.dtype)

    def gain_db(self, direction: Floats) -> Floats:
        """[...]: one element's gain towards directions [..., xyz] in the panel's frame."""
        if self.element_pattern == "isotropic":
            return np.zeros(direction.shape[:-1], direction.dtype)
        # 3GPP TR 38.901, table 7.3-1: 8 dBi, 65° wide in both planes, with a floor 30 dB down.
        azimuth_deg = np.degrees(np.arctan2(direction[..., 1], direction[..., 0]))
        elevation_deg = np.degrees(np.arcsin(direction[..., 2].clip(-1, 1)))
        return 8 - np.minimum(12 * (azimuth_deg**2 + elevation_deg**2) / 65**2, 30)

    def response(self, direction: Floats) -> Complexes:
        """[..., port] for directions [..., xyz] in the panel's frame, polarization aside."""
        phase = np.exp(2j * np.pi * (direction @ self.wavelengths.T))
        return (10 ** (self.gain_db(direction)[..., None] / 20) * phase).astype(np.complex64)

    def ports_in(self, other: "Panel") -> Ints | None:
        """[port]: where `other` lists each of these ports. None if it is another panel."""
        return _ports_in(self, other)

    def __str__(self) -> str:
        parts = [f"{self._layout()} panel"]
        if self.element_pattern == "tr38901":
            parts.append("TR 38.901 elements")
        if self.downtilt_deg:
            parts.append(f"{self.downtilt_deg:.3g}° downtilt")
        return ", ".join(parts)

    def _layout(self) -> str:
        """Such as "2x8x2 (1.6 by 0.52 λ)", or "24-port" if the ports do not fill a grid."""
        position = self.wavelengths if self.has_scale else np.array(self.position)
        depths, columns, rows = (np.unique(axis.round(3)) for axis in (position - position[0]).T)
        slants = len(set(self.slant_deg))
        if len(depths) > 1 or len(rows) * len(columns) * slants != len(self):
            return f"{len(self)}-port"
        spacings = [f"{np.diff(axis).mean():.3g}" for axis in (rows, columns) if len(axis) > 1]
        apart = f" ({' by '.join(spacings)} {'λ' if self.has_scale else 'm'})" if spacings else ""
        return f"{len(rows)}x{len(columns)}x{slants}{apart}"


def leaving_directions(rays: Rays, boresight_deg: float) -> Floats:
    """[ray, xyz]: unit vectors from the station, in the level frame with x along the boresight."""
    azimuth_rad = np.radians(rays.aod_azimuth_deg - np.float32(boresight_deg))
    zenith_rad = np.radians(rays.aod_zenith_deg)
    level = np.sin(zenith_rad)
    return np.column_stack(
        [level * np.cos(azimuth_rad), level * np.sin(azimuth_rad), np.cos(zenith_rad)]
    )


@lru_cache(maxsize=256)  # Every request is matched against the trained panels.
def _ports_in(one: Panel, other: Panel) -> Ints | None:
    if (len(one), one.element_pattern) != (len(other), other.element_pattern):
        return None
    if abs(one.downtilt_deg - other.downtilt_deg) > _SAME_DEG:
        return None
    # A panel that states no carrier is taken at the other's. If neither does, any will do.
    carrier_hz = one.carrier_hz or other.carrier_hz or 3.5e9
    first, second = (panel.at_carrier(carrier_hz).wavelengths for panel in (one, other))
    same = np.linalg.norm(first[:, None] - second, axis=2) <= _SAME_WAVELENGTHS
    turned_deg = np.subtract.outer(one.slant_deg, other.slant_deg)
    same &= abs((turned_deg + 180) % 360 - 180) <= _SAME_DEG
    order = np.empty(len(one), np.int64)
    for port, equals in enumerate(same):
        if not equals.any():
            return None
        order[port] = equals.argmax()
        same[:, order[port]] = False
    return order


def _finite(what: str, values: Any) -> Floats:
    try:
        array = np.asarray(values, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} are not a table of numbers. Give real numbers.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{what} hold NaN or infinity. Give a finite value for every port.")
    return array
