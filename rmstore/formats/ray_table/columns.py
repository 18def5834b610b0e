"""Works out which column of a ray table holds which quantity, and in which unit."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from localizer.errors import InputError
from rmstore.errors import FormatError
from rmstore.formats.read_errors import survey_warning

REQUIRED = ("x_m", "y_m", "delay_s", "power_db", "aod_azimuth_deg")
TX = "tx"

_LENGTHS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048}
_TIMES = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
_ANGLES = {"deg": 1.0, "degrees": 1.0, "rad": 180 / math.pi, "radians": 180 / math.pi}
_SCALES = _LENGTHS | _TIMES | _ANGLES
_TX_NAMES = ("tx", "txid", "bs", "bsid", "station", "stationid", "transmitter", "basestation")
# Headings that name a quantity but not its unit or convention, and so are never guessed at.
# For example, "el" usually means an elevation, but in DeepMIMO it is a zenith.
_VAGUE = {
    "delay_s": "delay|toa|tau",
    "power_db": "power|gain",
    "aod_azimuth_deg": "aodaz(imuth)?|aodphi|phit",
    "aod_zenith_deg": "aodzen(ith)?|aodel(ev(ation)?)?|aodtheta|thetat|zod",
    "aoa_azimuth_deg": "aoaaz(imuth)?|aoaphi|phir",
    "aoa_zenith_deg": "aoazen(ith)?|aoael(ev(ation)?)?|aoatheta|thetar|zoa",
    "phase_deg": "phase",
}


@dataclass(frozen=True)
class Conversion:
    """How to turn a column into a standard quantity: `quantity = offset + scale × value`.

    If two columns give the same quantity, the one with the lower `rank` is read.
    """

    quantity: str
    scale: float = 1.0
    offset: float = 0.0
    rank: int = 0
    to_db: bool = False  # Whether the value is a linear power, to be converted to dB first.


@dataclass(frozen=True)
class Column:
    """A recognized column. `place` counts the table's columns from 0."""

    place: int
    heading: str
    conversion: Conversion


def _known_headings() -> dict[str, Conversion]:
    units = {"x_m": _LENGTHS, "y_m": _LENGTHS, "z_m": _LENGTHS, "delay_s": _TIMES}
    units |= {name: _ANGLES for name in _VAGUE if name.endswith("_deg")}
    known = {
        normalized(quantity.rpartition("_")[0] + unit): Conversion(
            quantity, scale, rank=int(scale != 1)
        )
        for quantity, scales in units.items()
        for unit, scale in scales.items()
    }
    for end in ("aod", "aoa"):
        for unit, scale in _ANGLES.items():
            known[f"{end}elevation{unit}"] = Conversion(f"{end}_zenith_deg", -scale, 90, rank=2)
    known |= {axis: Conversion(f"{axis}_m", rank=2) for axis in "xyz"}
    known |= {"powerdb": Conversion("power_db"), "powerdbm": Conversion("power_db", rank=1)}
    known["pathgaindb"] = Conversion("power_db", rank=2)
    known["pathlossdb"] = Conversion("power_db", -1, rank=3)
    known["powerlinear"] = Conversion("power_db", rank=4, to_db=True)
    return known | {name: Conversion(TX, rank=rank) for rank, name in enumerate(_TX_NAMES)}


def normalized(heading: str) -> str:
    """Normalizes a heading, so that `Delay (µs)`, `delay_us` and `DelayUs` are the same name."""
    text = unicodedata.normalize("NFKC", heading).casefold().replace("μ", "u").replace("°", "deg")
    return re.sub(r"[\W_]+", "", text)


_KNOWN_HEADINGS = _known_headings()


def with_units(headings: Sequence[str], below: Sequence[str]) -> list[str] | None:
    """Appends the units to the headings, if the row below them is a row of units.

    Returns None if it is not, or if it contradicts a unit that a heading states.
    """
    units = [normalized(cell) for cell in below]
    if len(units) != len(headings) or not {*units} & {*_LENGTHS, *_TIMES}:
        return None
    joined = []
    for heading, unit in zip(headings, units, strict=True):
        stated = _KNOWN_HEADINGS.get(normalized(heading)) if len(normalized(heading)) > 1 else None
        if stated and abs(stated.scale) != _SCALES.get(unit, abs(stated.scale)):
            return None
        is_plain = stated is None and normalized(heading) + unit in _KNOWN_HEADINGS
        joined.append(f"{heading} {unit}".strip() if is_plain else heading)
    return joined


class ColumnNames:
    """Recognizes headings: the standard ones, and those that the user named with `--column`.

    `columns` maps a standard name to the user's heading.
    """

    def __init__(self, columns: Mapping[str, str] | None = None) -> None:
        self._given = dict(columns or {})
        self.position = self._given.pop("position_m", None)  # A matrix of x, y and z.
        self._own: dict[str, Conversion] = {}
        for name, heading in self._given.items():
            if (conversion := _KNOWN_HEADINGS.get(normalized(name))) is None:
                raise InputError(
                    f"{name!r} is not a column of the ray table. Put a standard name with its unit "
                    "first and your heading second, as in --column delay_ns=ToA."
                )
            self._own[normalized(heading) or heading] = replace(conversion, rank=-1)

    @property
    def has_given(self) -> bool:
        return bool(self._given or self.position)

    def was_given(self, heading: str) -> bool:
        """Whether the user named this heading."""
        return normalized(heading) in {*self._own, normalized(self.position or "")}

    def recognized(self, headings: Sequence[str]) -> list[Column]:
        found = (
            (place, heading, self._own.get(key or heading) or _KNOWN_HEADINGS.get(key))
            for place, (heading, key) in enumerate(
                zip(headings, map(normalized, headings), strict=True)
            )
        )
        return [
            Column(place, heading, conversion) for place, heading, conversion in found if conversion
        ]

    def resolve(self, headings: Sequence[str], source: str) -> dict[str, Column]:
        """Returns the column of each quantity. Refuses a table that lacks a required one."""
        shown = ", ".join(repr(heading.strip()[:30]) for heading in headings[:25])
        for heading in self._given.values():
            if not any(
                (normalized(one) or one) == (normalized(heading) or heading) for one in headings
            ):
                raise FormatError(f"{source} has no column {heading!r}, only {shown}.")
        chosen: dict[str, Column] = {}
        for column in sorted(self.recognized(headings), key=lambda one: one.conversion.rank):
            first = chosen.setdefault(column.conversion.quantity, column)
            if first is not column and first.conversion.rank == column.conversion.rank:
                raise FormatError(
                    f"{source} gives {column.conversion.quantity} twice, as {first.heading!r} and "
                    f"{column.heading!r}. Remove one of the columns."
                )
        _require_enough(chosen, headings, shown, source)
        return chosen


def _require_enough(
    chosen: dict[str, Column], headings: Sequence[str], shown: str, source: str
) -> None:
    """Refuses a table whose required columns are missing or do not state their unit."""
    vague = {
        quantity: heading.strip()
        for quantity, pattern in _VAGUE.items()
        for heading in headings
        if quantity not in chosen and re.fullmatch(f"({pattern})(deg|rad)?", normalized(heading))
    }
    options = " ".join(f"--column '{name}={heading}'" for name, heading in vague.items())
    missing = [name for name in REQUIRED if name not in chosen]
    if {"x_m", "y_m"} & set(missing) and any(re.match("lat", normalized(one)) for one in headings):
        raise FormatError(
            f"{source} gives latitude and longitude. Project them to x_m and y_m, in metres."
        )
    if unnamed := [name for name in missing if name not in vague]:
        raise FormatError(
            f"{source} has no column for {', '.join(unnamed)}; its columns are {shown}. "
            f"Rename yours, or say which is which: --column '{unnamed[0]}=YOUR HEADING'."
        )
    unclear = (
        f"{source} does not say in which unit or convention it gives {', '.join(vague.values())}"
    )
    if missing or "aod_zenith_deg" in vague:
        raise FormatError(f"{unclear}. Say so, changing the units to yours: {options}")
    if vague:
        survey_warning(f"{unclear}, so the map is built without them. To keep them: {options}")
