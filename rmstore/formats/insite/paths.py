"""Parses Wireless InSite's `.paths` file, and the phases in its `.cir` file."""

from array import array
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.maps.survey import Survey
from rmstore.errors import FormatError
from rmstore.formats import limits
from rmstore.formats.files.text import Text
from rmstore.formats.read_errors import parsing, survey_warning
from rmstore.formats.survey.assembly import Position, flat_survey, position_of

_COLUMNS = (
    "power_db",
    "phase_deg",
    "delay_s",
    "aoa_zenith_deg",
    "aoa_azimuth_deg",
    "aod_zenith_deg",
    "aod_azimuth_deg",
)
_LONGEST_LINE = 2**16
_NOWHERE = [np.nan] * 3


class _Lines:
    """Reads a file line by line as lists of fields, skipping blank lines and comments.

    Each method takes `what`, a description of the expected line, for its error message.
    """

    def __init__(self, stream: IO[str], name: str) -> None:
        self.name, self.number = name, 0
        self.remaining = self._fields(stream)

    def _fields(self, stream: IO[str]) -> Iterator[list[str]]:
        while line := stream.readline(_LONGEST_LINE):
            self.number += 1
            if (fields := line.split()) and fields[0][0] not in "#\x1a":
                yield fields

    def take(self, what: str) -> list[str]:
        if (fields := next(self.remaining, None)) is None:
            raise FormatError(
                f"{self.name} is cut short: it ends at line {self.number:,}, before {what}. "
                "Copy it again."
            )
        return fields

    def numbers(self, what: str, *lengths: int) -> list[float]:
        fields = self.take(what)
        try:
            if len(fields) in lengths:
                return [float(field.replace(",", ".")) for field in fields]
        except ValueError:
            pass
        raise self.misplaced(what, fields)

    def count(self, what: str, length: int) -> int:
        """Reads a line of `length` numbers and returns the last, which must be a whole number."""
        values = self.numbers(what, length)
        if not (values[-1] >= 0 and values[-1].is_integer()):
            raise self.misplaced(what, [f"{value:g}" for value in values])
        return int(values[-1])

    def misplaced(self, what: str, fields: list[str]) -> FormatError:
        return FormatError(
            f"{self.name}, line {self.number:,}: {' '.join(fields)[:60]!r} stands where {what} "
            "belongs. The file is damaged, cut or of another kind: have InSite write it again."
        )


def read_paths(text: Text) -> Survey:
    """Reads a `.paths` file. It gives no position for receivers without paths, so those get NaN."""
    values, positions_m, counts, station_m = array("d"), array("d"), array("q"), None
    with parsing(text.name, "text"), text.open() as stream:
        lines = _Lines(stream, text.name)
        for count in _receivers(lines):
            counts.append(count)
            limits.require_at_most(len(values) // 7 + count, limits.MAX_RAYS, "rays", text.name)
            receiver_m = _NOWHERE
            for number in range(count):
                path, from_m, to_m = _path(lines)
                values.extend(path)
                if number == 0:
                    receiver_m, station_m = to_m, station_m or position_of(from_m)
            positions_m.extend(receiver_m)
        if surplus := next(lines.remaining, None):
            raise lines.misplaced("the end of the file", surplus)
        if counts and counts[-1] == 1 and text.ends_in_a_number():
            survey_warning(
                f"{text.name} ends without a line break. If it was cut, its last height is wrong."
            )
    columns = dict(zip(_COLUMNS, np.reshape(values, (-1, len(_COLUMNS))).T, strict=True))
    survey = flat_survey(np.reshape(positions_m, (-1, 3)), np.array(counts), columns)
    return replace(survey, station_position_m=station_m)


def read_station_m(text: Text) -> Position | None:
    """Returns the station's position, which is where the first path starts."""
    with parsing(text.name, "text"), text.open() as stream:
        lines = _Lines(stream, text.name)
        return position_of(_path(lines)[1]) if any(_receivers(lines)) else None


def read_phases_deg(text: Text, counts: Ints) -> Floats:
    """Reads the phases [ray] from a `.cir` file, which must list the same paths."""
    phases_deg, listed = array("d"), []
    with parsing(text.name, "text"), text.open() as stream:
        lines = _Lines(stream, text.name)
        for _ in range(lines.count("the number of receivers", 1)):
            listed.append(lines.count("a receiver's number and path count", 2))
            phases_deg.extend(lines.numbers("a path", 4)[1] for _ in range(listed[-1]))
    if listed != counts.tolist():
        raise FormatError(f"{text.name} does not list the same paths as its .paths file.")
    return np.array(phases_deg)


def _receivers(lines: _Lines) -> Iterator[int]:
    """Yields each receiver's path count. The caller must then read that many paths."""
    receivers = lines.count("the number of receivers", 1)
    limits.require_at_most(receivers, limits.MAX_RECEIVERS, "receivers", lines.name)
    for _ in range(receivers):
        if count := lines.count("a receiver's number and path count", 2):
            lines.numbers("a receiver's power, mean delay and delay spread", 3)
        yield count


def _path(lines: _Lines) -> tuple[list[float], list[float], list[float]]:
    """Reads one path. Returns the values of `_COLUMNS`, the path's first point and its last."""
    _, bounces, *values = lines.numbers("a path of 8 or 9 numbers", 8, 9)
    if len(values) < len(_COLUMNS):
        values.insert(_COLUMNS.index("phase_deg"), np.nan)
    chain = lines.take("a path's interactions")
    if chain[0][:2].lower() != "tx" or not (bounces >= 0 and bounces.is_integer()):
        raise lines.misplaced(f"a chain like Tx-R-Rx with {bounces:g} interactions", chain)
    from_m = lines.numbers("the transmitter's x y z", 3)
    for _ in range(int(bounces)):
        lines.take("an interaction's x y z")
    return values, from_m, lines.numbers("the receiver's x y z", 3)
