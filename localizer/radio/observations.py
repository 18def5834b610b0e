"""Batches of observations. Fields carry the names and shapes of the observation file."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from localizer.arrays import Complexes, Floats, Ints, Selection
from localizer.errors import InputError
from localizer.maps.survey import SPEED_OF_LIGHT_M_S
from localizer.radio.panel import Panel
from localizer.radio.sounder import DEFAULT_CLOCK_SIGMA_S, Sounder

MAX_SUBCARRIER_SPAN = 65_536
PANEL_KEYS = (
    *("antenna_position_m", "antenna_slant_deg"),
    *("element_pattern", "downtilt_deg", "carrier_hz"),
)


def _unknown() -> Floats:
    return np.array(np.nan)


@dataclass(frozen=True, kw_only=True, eq=False)
class Observations(ABC):
    """What power maps and CSI share. A scalar stands for the whole batch; NaN means unknown.

    A sample at delay d belongs to the absolute delay `trigger_s + d − b`, where the clock bias b
    has the standard deviation `clock_sigma_s`. Indexing gives a smaller batch.
    """

    trigger_s: Floats = field(default_factory=_unknown)  # [observation]; NaN: unsynchronized
    snr_db: Floats = field(default_factory=_unknown)  # [observation]
    x_m: Floats = field(default_factory=_unknown)  # [observation], the truth; never used to locate
    y_m: Floats = field(default_factory=_unknown)  # [observation]
    clock_sigma_s: float = DEFAULT_CLOCK_SIGMA_S

    PER_OBSERVATION: ClassVar[tuple[str, ...]] = ("trigger_s", "snr_db", "x_m", "y_m")

    def __post_init__(self) -> None:
        for name in Observations.PER_OBSERVATION:
            values = _numbers(name, getattr(self, name), np.float64).reshape(-1)
            if len(values) not in (1, len(self)):
                raise InputError(
                    f"{name} has {len(values)} values for {len(self)} observations. "
                    "Give one each, or leave it out."
                )
            self._set(name, values if len(values) == len(self) else np.repeat(values, len(self)))
        self._set("clock_sigma_s", _scalar("clock_sigma_s", self.clock_sigma_s, allow_zero=True))

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def _sounder(self) -> Sounder: ...

    @cached_property
    def sounder(self) -> Sounder:
        return self._sounder()

    if TYPE_CHECKING:  # A field of one kind, and a property of the other.

        @property
        def snapshots(self) -> int: ...

    @property
    def true_xy_m(self) -> Floats:
        """[observation, xy]"""
        return np.column_stack([self.x_m, self.y_m])

    def __getitem__(self, which: int | Selection) -> Self:
        rows = np.array([which]) if isinstance(which, int | np.integer) else which
        return self.with_values(**{k: v[rows] for k, v in self._per_observation().items()})

    def __iter__(self) -> Iterator[Self]:
        return (self[row] for row in range(len(self)))

    def with_values(self, **changes: Any) -> Self:
        """Like `dataclasses.replace` but unchecked, for values that keep their shape and type."""
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **changes)
        if not changes.keys() <= set(self.PER_OBSERVATION):
            vars(changed).pop("sounder", None)
        return changed

    @classmethod
    def concatenate(cls, batches: Sequence[Self]) -> Self:
        """One batch from several that agree in everything but their observations."""
        names = batches[0]._per_observation()
        return batches[0].with_values(
            **{name: np.concatenate([getattr(one, name) for one in batches]) for name in names}
        )

    @staticmethod
    def from_arrays(arrays: Mapping[str, ArrayLike]) -> "PowerMaps | Csi":
        """From the keys of an observation file; other keys are ignored."""
        if ("power" in arrays) == ("csi" in arrays):
            raise InputError(
                f"Observations need either 'power' or 'csi', and these have {sorted(arrays)}. "
                "Save exactly one of the two."
            )
        kind: type[PowerMaps | Csi] = Csi if "csi" in arrays else PowerMaps
        if missing := [name for name in kind.REQUIRED if name not in arrays]:
            raise InputError(f"'{kind.REQUIRED[0]}' comes without {missing}. Save those too.")
        given: dict[str, Any] = {f.name: arrays[f.name] for f in fields(kind) if f.name in arrays}
        return kind(**given)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """The keys of an observation file. What is wholly unknown is left out."""
        values = {f.name: getattr(self, f.name) for f in fields(self)}
        unknown = [k for k in Observations.PER_OBSERVATION if np.isnan(values[k]).all()]
        return {k: np.asarray(v) for k, v in values.items() if v is not None and k not in unknown}

    def _per_observation(self) -> dict[str, NDArray[Any]]:
        return {k: v for k in self.PER_OBSERVATION if (v := getattr(self, k)) is not None}

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)


@dataclass(frozen=True, kw_only=True, eq=False)
class PowerMaps(Observations):
    """Linear power by beam and delay, averaged over the snapshots."""

    power: Floats  # [observation, beam, delay]
    profile: Floats | None = None  # [observation, delay], measured apart from `power`
    delay_s: Floats  # [delay], uniform
    bandwidth_hz: float
    snapshots: int
    first_arrival_aligned: bool = False

    REQUIRED: ClassVar = ("power", "delay_s", "bandwidth_hz", "snapshots")
    PER_OBSERVATION = (*Observations.PER_OBSERVATION, "power", "profile")

    def __post_init__(self) -> None:
        self._set("power", _samples("power", self.power, np.float32, "observation, beam, delay"))
        self._set("delay_s", _axis("delay_s", self.delay_s, self.power.shape[-1]))
        steps_s = np.diff(self.delay_s)
        if steps_s.min() <= 0 or np.ptp(steps_s) > 0.01 * steps_s.mean():
            raise InputError("delay_s does not rise in equal steps. Resample onto a uniform grid.")
        if self.profile is not None:
            self._set(
                "profile", _samples("profile", self.profile, np.float32, "observation, delay")
            )
            if self.profile.shape != self.power.shape[::2]:
                raise InputError(
                    f"profile has shape {self.profile.shape} but power has {self.power.shape}. "
                    "Give one profile per map on the same delays, or leave it out."
                )
        self._set("bandwidth_hz", _scalar("bandwidth_hz", self.bandwidth_hz))
        if not 1e-3 <= (samples := self.bandwidth_hz * steps_s.mean()) <= 10:
            raise InputError(
                f"One step of delay_s is {samples:.3g} resolution bins of {self.bandwidth_hz:g} "
                "Hz. Give delay_s in seconds and bandwidth_hz in hertz."
            )
        self._set("snapshots", math.ceil(_scalar("snapshots", self.snapshots)))
        aligned = _scalar("first_arrival_aligned", self.first_arrival_aligned, allow_zero=True)
        self._set("first_arrival_aligned", bool(aligned))
        super().__post_init__()

    def __len__(self) -> int:
        return len(self.power)

    def _sounder(self) -> Sounder:
        return Sounder(
            antennas=self.power.shape[1],
            bandwidth_hz=self.bandwidth_hz,
            delay_step_s=float(self.delay_s[-1] - self.delay_s[0]) / (len(self.delay_s) - 1),
            delay_start_s=float(self.delay_s[0]),
            delay_count=len(self.delay_s),
            first_arrival_aligned=self.first_arrival_aligned,
            has_profile=self.profile is not None,
            clock_sigma_s=self.clock_sigma_s,
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Csi(Observations):
    """OFDM channel estimates. NaN marks a null or missing value."""

    csi: Complexes  # [observation, snapshot, antenna, subcarrier]
    frequency_hz: Floats  # [subcarrier], from the carrier, in any order, with or without gaps
    # The antennas; see `Panel`. If all of these are absent, the captures do not describe them.
    antenna_position_m: Floats | None = None  # [antenna, xyz]; absent: the ideal line
    antenna_slant_deg: Floats | None = None  # [antenna]
    element_pattern: str | None = None
    downtilt_deg: float | None = None
    carrier_hz: float | None = None  # Absent: the map's.

    REQUIRED: ClassVar = ("csi", "frequency_hz")
    PER_OBSERVATION = (*Observations.PER_OBSERVATION, "csi")

    def __post_init__(self) -> None:
        if np.size(self.csi) and not np.iscomplexobj(self.csi):
            raise InputError("csi holds real numbers. Save the complex channel estimates.")
        axes = "observation, snapshot, antenna, subcarrier"
        self._set("csi", _samples("csi", self.csi, np.complex64, axes))
        self._set("frequency_hz", _axis("frequency_hz", self.frequency_hz, self.csi.shape[-1]))
        self.comb()
        self._read_panel_keys()
        super().__post_init__()

    def _read_panel_keys(self) -> None:
        for name in ("antenna_position_m", "antenna_slant_deg"):
            if (values := getattr(self, name)) is not None:
                self._set(name, _numbers(name, values, np.float64))
        for name in ("downtilt_deg", "carrier_hz"):
            if (value := getattr(self, name)) is not None:
                self._set(name, _single(name, _numbers(name, value, np.float64)))
        if self.element_pattern is not None:
            text = _single("element_pattern", np.asarray(self.element_pattern))
            text = text.decode(errors="replace") if isinstance(text, bytes) else str(text)
            self._set("element_pattern", text.strip().lower())
        if (panel := self.panel) is not None and len(panel) != self.csi.shape[2]:
            raise InputError(
                f"antenna_position_m has {len(panel)} ports, but csi has {self.csi.shape[2]} "
                "antennas. Give one position per antenna, and check the order of csi's axes."
            )

    @property
    def panel(self) -> Panel | None:
        """The antennas as these captures describe them, if they do."""
        optional = {
            "slant_deg": self.antenna_slant_deg,
            "element_pattern": self.element_pattern,
            "downtilt_deg": self.downtilt_deg,
        }
        given: dict[str, Any] = {k: v for k, v in optional.items() if v is not None}
        if self.antenna_position_m is not None:
            given["position"] = self.antenna_position_m
            return Panel(**given, carrier_hz=self.carrier_hz)
        if given:
            return replace(Panel.line(self.csi.shape[2]), **given, carrier_hz=self.carrier_hz)
        return None

    def with_panel(self, panel: Panel | None) -> Self:
        """The same samples, described as coming from this panel."""
        if panel is None:
            return self.with_values(**dict.fromkeys(PANEL_KEYS))
        # Files give metres. A panel in wavelengths that knows no carrier is right at any carrier.
        carrier_hz, position_m = panel.carrier_hz, np.array(panel.position)
        if panel.position_unit == "wavelength":
            carrier_hz = carrier_hz or SPEED_OF_LIGHT_M_S
            position_m *= SPEED_OF_LIGHT_M_S / carrier_hz
        return self.with_values(
            antenna_position_m=position_m,
            antenna_slant_deg=np.array(panel.slant_deg),
            element_pattern=panel.element_pattern,
            downtilt_deg=panel.downtilt_deg,
            carrier_hz=carrier_hz,
        )

    def __len__(self) -> int:
        return len(self.csi)

    @property
    def snapshots(self) -> int:
        return self.csi.shape[1]

    def _sounder(self) -> Sounder:
        spacing_hz, tone = self.comb()
        count = int(tone.max()) + 1
        return Sounder.csi(
            antennas=self.csi.shape[2],
            bandwidth_hz=count * spacing_hz,
            subcarriers=count,
            panel=self.panel,
            clock_sigma_s=self.clock_sigma_s,
        )

    def comb(self) -> tuple[float, Ints]:
        """The widest spacing that holds every subcarrier, and each one's place from the lowest."""
        above_hz = self.frequency_hz - self.frequency_hz.min()
        closest_hz = np.diff(np.sort(above_hz)).min()
        if closest_hz < 100:
            raise InputError(
                f"Two values of frequency_hz are {closest_hz:g} apart. Give each subcarrier once, "
                "as its offset from the carrier in hertz."
            )
        for divisor in range(1, 9):
            steps = round(above_hz.max() * divisor / closest_hz)
            place = above_hz * (steps / above_hz.max())
            if steps < MAX_SUBCARRIER_SPAN and abs(place - place.round()).max() < 0.02:
                return float(above_hz.max() / steps), place.round().astype(np.int64)
        raise InputError(
            f"frequency_hz does not lie on a comb of at most {MAX_SUBCARRIER_SPAN} equally spaced "
            "subcarriers. Give each one's exact offset from the carrier."
        )


def _numbers(name: str, values: Any, dtype: type) -> NDArray[Any]:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length. Give a rectangular array.") from None
    if array.dtype.kind not in ("biufc" if dtype is np.complex64 else "biuf"):
        raise InputError(f"{name} holds {array.dtype} values. Save it as real numbers.")
    with np.errstate(over="ignore"):  # Infinity makes that one observation invalid.
        return array.astype(dtype, order="C", copy=False)


def _samples(name: str, values: Any, dtype: type, axes: str) -> NDArray[Any]:
    array = _numbers(name, values, dtype)
    dimensions = axes.count(",") + 1
    if array.ndim == dimensions - 1:
        array = array[None]
    if array.ndim != dimensions or 0 in array.shape[1:]:
        raise InputError(f"{name} has shape {np.shape(values)}. Give it the axes [{axes}].")
    return array


def _axis(name: str, values: Any, length: int) -> Floats:
    axis = _numbers(name, values, np.float64).reshape(-1)
    if len(axis) != length:
        raise InputError(
            f"{name} has {len(axis)} values but the samples' last axis has {length}. "
            "Check the order of the axes."
        )
    if length < 8 or not np.isfinite(axis).all():
        raise InputError(f"{name} is too short or not finite. Give at least 8 finite values.")
    return axis


def _single(name: str, values: NDArray[Any]) -> Any:
    if values.size == 0 or (values != values.flat[0]).any():
        raise InputError(f"{name} is {values.ravel()[:3].tolist()}. Give one value for the file.")
    return values.item(0)


def _scalar(name: str, value: Any, *, allow_zero: bool = False) -> float:
    values = np.unique(_numbers(name, value, np.float64))
    if len(values) != 1 or not 0 <= values[0] < math.inf or (values[0] == 0 and not allow_zero):
        wanted = "number of zero or more" if allow_zero else "positive number"
        raise InputError(f"{name} is {values[:3].tolist()}. Give one finite, {wanted}.")
    return float(values[0])
