"""Which column of a ray table holds what, and in which unit."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from localizer.errors import InputError
from rmstore.errors import FormatError
from rmstore.formats.read_errors import doubt

REQUIRED = ("x_m", "y_m", "delay_s", "power_db", "aod_azimuth_deg")
TX = "tx"

_LENGTHS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048}
_TIMES = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
_ANGLES = {"deg": 1.0, "degrees": 1.0, "rad": 180 / math.pi, "radians": 180 / math.pi}
_SCALES = _LENGTHS | _TIMES | _ANGLES
_TX_NAMES = ("tx", "txid", "bs", "bsid", "station", "stationid", "transmitter", "basestation")
# Names that say what a column holds but not how. DeepMIMO's "el" is a zenith, for one.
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
class Meaning:
    """`quantity` is `offset + scale × value`. Of two columns for it, the lower `rank` is read."""

    quantity: str
    scale: float = 1.0
    offset: float = 0.0
    rank: int = 0


@dataclass(frozen=True)
class Column:
    place: int
    heading: str
    meaning: Meaning


def _meanings() -> dict[str, Meaning]:
    units = {"x_m": _LENGTHS, "y_m": _LENGTHS, "z_m": _LENGTHS, "delay_s": _TIMES}
    units |= {name: _ANGLES for name in _VAGUE if name.endswith("_deg")}
    known = {
        _key(quantity.rpartition("_")[0] + unit): Meaning(quantity, scale, rank=int(scale != 1))
        for quantity, scales in units.items()
        for unit, scale in scales.items()
    }
    for end in ("aod", "aoa"):
        for unit, scale in _ANGLES.items():
            known[f"{end}elevation{unit}"] = Meaning(f"{end}_zenith_deg", -scale, 90, rank=2)
    known |= {axis: Meaning(f"{axis}_m", rank=2) for axis in "xyz"}
    known |= {"powerdb": Meaning("power_db"), "powerdbm": Meaning("power_db", rank=1)}
    known["pathgaindb"] = Meaning("power_db", rank=2)
    known["pathlossdb"] = Meaning("power_db", -1, rank=3)
    return known | {name: Meaning(TX, rank=rank) for rank, name in enumerate(_TX_NAMES)}


def _key(heading: str) -> str:
    """`Delay (µs)`, `delay_us` and `DelayUs` are one name."""
    text = unicodedata.normalize("NFKC", heading).casefold().replace("μ", "u").replace("°", "deg")
    return re.sub(r"[\W_]+", "", text)


_MEANINGS = _meanings()


def with_units(headings: Sequence[str], below: Sequence[str]) -> list[str] | None:
    """The headings with their units, if the row below names those and contradicts none."""
    units = [_key(cell) for cell in below]
    if len(units) != len(headings) or not {*units} & {*_LENGTHS, *_TIMES}:
        return None
    joined = []
    for heading, unit in zip(headings, units, strict=True):
        stated = _MEANINGS.get(_key(heading)) if len(_key(heading)) > 1 else None
        if stated and abs(stated.scale) != _SCALES.get(unit, abs(stated.scale)):
            return None
        is_plain = stated is None and _key(heading) + unit in _MEANINGS
        joined.append(f"{heading} {unit}".strip() if is_plain else heading)
    return joined


class Names:
    """The standard names, and the user's own: `columns` maps a standard name to a heading."""

    def __init__(self, columns: Mapping[str, str] | None = None) -> None:
        self._given = dict(columns or {})
        self._own: dict[str, Meaning] = {}
        for name, heading in self._given.items():
            if (meaning := _MEANINGS.get(_key(name))) is None:
                raise InputError(
                    f"{name!r} is not a column of the ray table. Put a standard name with its unit "
                    "first and your heading second, as in --column delay_ns=ToA."
                )
            own = Meaning(meaning.quantity, meaning.scale, meaning.offset, rank=-1)
            self._own[_key(heading) or heading] = own

    def recognized(self, headings: Sequence[str]) -> list[Column]:
        found = (
            (place, heading, self._own.get(key or heading) or _MEANINGS.get(key))
            for place, (heading, key) in enumerate(zip(headings, map(_key, headings), strict=True))
        )
        return [Column(place, heading, meaning) for place, heading, meaning in found if meaning]

    def resolve(self, headings: Sequence[str], source: str) -> dict[str, Column]:
        """The column of each quantity that the table has."""
        shown = ", ".join(repr(heading.strip()[:30]) for heading in headings[:25])
        for heading in self._given.values():
            if not any((_key(one) or one) == (_key(heading) or heading) for one in headings):
                raise FormatError(f"{source} has no column {heading!r}, only {shown}.")
        chosen: dict[str, Column] = {}
        for column in sorted(self.recognized(headings), key=lambda one: one.meaning.rank):
            first = chosen.setdefault(column.meaning.quantity, column)
            if first is not column and first.meaning.rank == column.meaning.rank:
                raise FormatError(
                    f"{source} gives {column.meaning.quantity} twice, as {first.heading!r} and "
                    f"{column.heading!r}. Remove one of the columns."
                )
        _require_enough(chosen, headings, shown, source)
        return chosen


def _require_enough(
    chosen: dict[str, Column], headings: Sequence[str], shown: str, source: str
) -> None:
    vague = {
        quantity: heading.strip()
        for quantity, pattern in _VAGUE.items()
        for heading in headings
        if quantity not in chosen and re.fullmatch(f"({pattern})(deg|rad)?", _key(heading))
    }
    options = " ".join(f"--column '{name}={heading}'" for name, heading in vague.items())
    missing = [name for name in REQUIRED if name not in chosen]
    if {"x_m", "y_m"} & set(missing) and any(re.match("lat", _key(one)) for one in headings):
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
        doubt(f"{unclear}, so the map is built without. To keep them: {options}")
