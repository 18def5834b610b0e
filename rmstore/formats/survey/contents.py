"""The records that every reader returns: a source's stations, each of which is read on demand."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from localizer.arrays import Ints
from localizer.maps.survey import Survey
from rmstore.formats.survey.assembly import Position

Point = tuple[int, int]  # A transmitter's set, and its number within the set.

NO_STATION_REMEDY = "Give --station-position to have the delays checked."
_SAME_PLACE_M = 0.1
_MOST_STATIONS = 1000


@dataclass(frozen=True, kw_only=True)
class Reading:
    """One station's survey as the file has it, before any check.

    The powers are still received powers: the transmit power has not been subtracted.
    """

    survey: Survey
    tx_power_dbm: float | None = None  # None if the file does not state it.
    boresight_deg: float | None = None
    row: Ints | None = None  # [ray]: the row of the table that each ray came from, for messages.


@dataclass(frozen=True, kw_only=True)
class Transmitter:
    """One station of a source. `--tx` takes its name or any of its aliases."""

    name: str
    read: Callable[[], Reading]
    aliases: tuple[str, ...] = ()
    in_file_names: str = ""  # What the names of its files call it, if that differs from `name`.


@dataclass(frozen=True, kw_only=True)
class Contents:
    """The stations that a source holds, and sentences about choices made in opening it."""

    format: str
    transmitters: Sequence[Transmitter]
    notes: tuple[str, ...] = ()


def distinct_names(names: Mapping[Point, str], stem: Callable[[Point], str]) -> dict[Point, str]:
    """Gives each transmitter a name of its own.

    That is the name of its set if no other transmitter shares it, and otherwise the part of its
    file names that identifies it, which `stem` returns.
    """
    uses = Counter(name.casefold() for name in names.values())
    return {
        point: name if name and uses[name.casefold()] == 1 else stem(point)
        for point, name in names.items()
    }


def in_natural_order(name: str) -> list[tuple[int, str]]:
    """A sort key that puts scene_2 before scene_10."""
    return [
        (len(part.lstrip("0")), part.lstrip("0")) if part.isdecimal() else (0, part.casefold())
        for part in re.split(r"(\d+)", name)
    ]


def without_station_sets(
    sets: Sequence[Survey], stations_m: Callable[[], Sequence[Position]]
) -> list[Survey]:
    """Leaves out each set of receivers that stands exactly where the stations do.

    Such a set is the stations' own receiving antennas, and not a place for devices.
    """
    if len(sets) == 1 or all(len(one) > _MOST_STATIONS for one in sets):
        return list(sets)
    known_m = np.reshape(stations_m(), (-1, 3))

    def is_stations(one: Survey) -> bool:
        reached_m = one.position_m[np.diff(one.rays.offsets) > 0]
        if not 0 < len(reached_m) <= _MOST_STATIONS:
            return False
        apart_m = abs(reached_m[:, None] - known_m).max(axis=2)
        return bool((apart_m < _SAME_PLACE_M).any(axis=1).all())

    return [one for one in sets if not is_stations(one)] or list(sets)
