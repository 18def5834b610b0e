"""Batches of observations. Their fields have the same names and shapes as an observation file's."""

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
from localizer.radio.given_arrays import (
    from_pairs,
    last_axis_values,
    numbers,
    observation_warning,
    positive_scalar,
    rectangular,
    require_possible_trigger,
    samples,
    single_value,
    why_impossible_trigger,
)
from localizer.radio.panel import Panel
from localizer.radio.snapshots import first_axis_is_observations
from localizer.radio.sounder import DEFAULT_CLOCK_SIGMA_S, Sounder
from localizer.radio.subcarriers import comb_of, without_rounding

SAMPLE_AXES = {
    "power": ("observation", "beam", "delay"),
    "profile": ("observation", "delay"),
    "csi": ("observation", "snapshot", "antenna", "subcarrier"),
}
PANEL_KEYS = (
    *("antenna_position_m", "antenna_slant_deg"),
    *("element_pattern", "downtilt_deg", "carrier_hz"),
)

_ADD_AN_AXIS = "To settle this, give csi[:, None] for separate observations, or csi[None] for one."


def _unknown() -> Floats:
    return np.array(np.nan)


@dataclass(frozen=True, kw_only=True, eq=False)
class Observations(ABC):
    """The fields that power maps and CSI share. A scalar holds for the whole batch; NaN is unknown.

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
            values = numbers(name, getattr(self, name), np.float64).reshape(-1)
            if len(values) not in (1, len(self)):
                raise InputError(
                    f"{name} has {len(values)} values for {len(self)} observations. "
                    "Give one each, or leave it out."
                )
            self._set(name, values if len(values) == len(self) else np.repeat(values, len(self)))
        self._set(
            "clock_sigma_s", positive_scalar("clock_sigma_s", self.clock_sigma_s, allow_zero=True)
        )
        if problem := why_impossible_trigger(self.trigger_s):
            observation_warning(problem)

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def _sounder(self) -> Sounder: ...

    @cached_property
    def sounder(self) -> Sounder:
        return self._sounder()

    if TYPE_CHECKING:  # `snapshots` is a field of PowerMaps, and a property of Csi.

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
        """Like `dataclasses.replace`, but without checks. Values must keep their shape and type."""
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **changes)
        if any(k not in self.PER_OBSERVATION or v is None for k, v in changes.items()):
            vars(changed).pop("sounder", None)
        return changed

    @classmethod
    def concatenate(cls, batches: Sequence[Self]) -> Self:
        """Joins batches that differ only in the fields that have a value per observation."""
        names = batches[0]._per_observation()
        return batches[0].with_values(
            **{name: np.concatenate([getattr(one, name) for one in batches]) for name in names}
        )

    @staticmethod
    def from_arrays(arrays: Mapping[str, ArrayLike]) -> "PowerMaps | Csi":
        """Builds observations from the arrays of an observation file, and ignores other keys.

        A `trigger_s` that cannot be a flight time is refused here. The constructors only warn of
        it.
        """
        if ("power" in arrays) == ("csi" in arrays):
            raise InputError(
                f"Observations need either 'power' or 'csi', and these have {sorted(arrays)}. "
                "Save exactly one of the two."
            )
        kind: type[PowerMaps | Csi] = Csi if "csi" in arrays else PowerMaps
        if missing := [name for name in kind.REQUIRED if name not in arrays]:
            raise InputError(
                f"'{kind.REQUIRED[0]}' comes without {' and '.join(missing)}. Give that too."
            )
        given: dict[str, Any] = {f.name: arrays[f.name] for f in fields(kind) if f.name in arrays}
        if "trigger_s" in given:
            require_possible_trigger(given["trigger_s"])
        return kind(**given)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Returns the arrays of an observation file, without those that hold no known value."""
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
        self._set("power", samples("power", self.power, np.float32, SAMPLE_AXES["power"]))
        self._set("delay_s", last_axis_values("delay_s", self.delay_s, self.power.shape))
        steps_s = np.diff(self.delay_s)
        if steps_s.min() <= 0 or np.ptp(steps_s) > 0.01 * steps_s.mean():
            raise InputError("delay_s does not rise in equal steps. Resample onto a uniform grid.")
        if self.profile is not None:
            self._set(
                "profile", samples("profile", self.profile, np.float32, SAMPLE_AXES["profile"])
            )
            if self.profile.shape != self.power.shape[::2]:
                raise InputError(
                    f"profile has shape {self.profile.shape} but power has {self.power.shape}. "
                    "Give one profile per map on the same delays, or leave it out."
                )
        self._set("bandwidth_hz", positive_scalar("bandwidth_hz", self.bandwidth_hz))
        if not 1e-3 <= (bins := self.bandwidth_hz * steps_s.mean()) <= 10:
            raise InputError(
                f"One step of delay_s is {bins:.3g} resolution bins of {self.bandwidth_hz:g} "
                "Hz. Give delay_s in seconds and bandwidth_hz in hertz."
            )
        self._set("snapshots", math.ceil(positive_scalar("snapshots", self.snapshots)))
        aligned = positive_scalar(
            "first_arrival_aligned", self.first_arrival_aligned, allow_zero=True
        )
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
    """OFDM channel estimates. NaN marks a null or missing value.

    `csi` may also be given as real numbers, with the real and imaginary parts on a last axis.
    """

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
        given = rectangular("csi", self.csi, SAMPLE_AXES["csi"])
        if given.size and given.dtype.kind in "biuf":
            if given.shape[-1:] != (2,):
                raise InputError(
                    "csi holds real numbers. Save the complex channel estimates, or their real "
                    "and imaginary parts as a last axis of length 2."
                )
            given = from_pairs(given)
        csi = samples("csi", given, np.complex64, SAMPLE_AXES["csi"])
        frequency_hz = last_axis_values("frequency_hz", self.frequency_hz, csi.shape)
        self._set("frequency_hz", without_rounding(frequency_hz))
        _, place = self.comb()
        if given.ndim == 3:
            counts = [rectangular(k, getattr(self, k)).size for k in Observations.PER_OBSERVATION]
            if first_axis_is_observations(len(given), csi[0], place, counts, _ADD_AN_AXIS):
                csi = csi[0][:, None]
        self._set("csi", csi)
        self._read_panel_keys()
        super().__post_init__()

    def _read_panel_keys(self) -> None:
        for name in ("antenna_position_m", "antenna_slant_deg"):
            if (values := getattr(self, name)) is not None:
                values = numbers(name, values, np.float64)
                self._set(name, values.ravel() if name == "antenna_slant_deg" else values)
        for name in ("downtilt_deg", "carrier_hz"):
            if (value := getattr(self, name)) is not None:
                self._set(name, single_value(name, numbers(name, value, np.float64)))
        if self.element_pattern is not None:
            text = single_value("element_pattern", np.asarray(self.element_pattern))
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
        """Returns the same samples, described as coming from this panel."""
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
        """Returns the widest spacing that holds every subcarrier, and each one's place on it."""
        return comb_of(self.frequency_hz)
