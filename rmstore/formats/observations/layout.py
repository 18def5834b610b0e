"""What a user says about an observation file that does not follow the standard layout."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any

from localizer.errors import InputError
from localizer.radio.observations import SAMPLE_AXES, Csi, PowerMaps

IQ = "iq"  # The axis of length 2 that holds the real and the imaginary part.

# From these the reader makes the frequencies or delays that a file does not list.
GRID_KEYS = {Csi: ("subcarrier_spacing_hz",), PowerMaps: ("delay_step_s", "delay_start_s")}
CSI_PARTS = ("csi_real", "csi_imag")

_TIMES = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_FREQUENCIES = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
SCENE_KEYS = ("time_s", "device", "station_sigma_s")  # Read only for fusing and tracking.
_AXIS_NAMES = (*dict.fromkeys(SAMPLE_AXES["csi"] + SAMPLE_AXES["power"]), IQ)


@cache
def spellings(key: str) -> dict[str, float]:
    """Returns the key's names in each unit, its own first, with the factor that converts each."""
    stem, _, unit = key.rpartition("_")
    units = next((known for known in (_TIMES, _FREQUENCIES) if known.get(unit) == 1), None)
    return {f"{stem}_{one}": factor for one, factor in units.items()} if units else {key: 1.0}


@cache
def keys_of(kind: type[Csi | PowerMaps]) -> list[str]:
    """Returns the keys that go with the samples of this kind."""
    return [one.name for one in fields(kind) if one.name not in SAMPLE_AXES] + [*GRID_KEYS[kind]]


@dataclass(frozen=True, kw_only=True)
class ObservationLayout:
    """Supplies or renames what an observation file lacks. The default reads a standard file.

    `variables` maps standard keys to the file's own names, as in {"csi": "H", "trigger_ns": "t0"}.
    `values` gives keys directly, as in {"subcarrier_spacing_hz": 30e3}, and replaces the file's.
    `axes` lists the axes of the samples as the file has them, as in "subcarrier,antenna". Lengths
    give a shape to a flat array, as in "observation,antenna=4,subcarrier=1024,iq".
    `fft_order` says that the subcarriers start with the carrier, as an FFT returns them.
    """

    variables: Mapping[str, str] = field(default_factory=dict)
    values: Mapping[str, Any] = field(default_factory=dict)
    axes: str | None = None
    fft_order: bool = False

    def __post_init__(self) -> None:
        if self.values or self.variables:
            self._require_known_keys()
        self.named_axes()

    def _require_known_keys(self) -> None:
        keys = list(dict.fromkeys([*keys_of(Csi), *keys_of(PowerMaps), *SCENE_KEYS]))
        spelled = {name for key in keys for name in spellings(key)}
        samples = {*SAMPLE_AXES, *CSI_PARTS, "power_db"}
        unknown = (self.values.keys() - spelled) | (self.variables.keys() - spelled - samples)
        if unknown:
            raise InputError(
                f"{min(unknown)!r} is not a key that can be given for an observation file. "
                f"Choose from {', '.join(keys)}; a variable may also be csi or power."
            )

    def named_axes(self) -> dict[str, int | None]:
        """Returns the names of the axes in order, each with its length if one was given."""
        named: dict[str, int | None] = {}
        for part in self.axes.lower().split(",") if self.axes is not None else ():
            match = re.fullmatch(r"\s*([a-z]+?)s?\s*(?:=\s*([1-9]\d{0,9})\s*)?", part)
            if not match or match[1] not in _AXIS_NAMES or match[1] in named:
                raise InputError(
                    f"{part.strip()!r} cannot be one of the axes {self.axes!r}. Name each once, "
                    f"from {', '.join(_AXIS_NAMES)}, as in observation,antenna,subcarrier."
                )
            named[match[1]] = int(match[2]) if match[2] else None
        return named


STANDARD = ObservationLayout()
