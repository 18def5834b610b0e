"""Finds the header of a CSV-like file and splits its rows into cells, a block at a time."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from localizer.arrays import Ints
from rmstore.errors import FormatError
from rmstore.formats.files.text import Text
from rmstore.formats.ray_table.columns import ColumnNames, with_units

# Some consecutive rows: their numbers as a spreadsheet shows them, and the cells of each column.
Block = tuple[Ints, Sequence[pa.Array]]

_DELIMITERS = ",;\t| "
_LINES_ABOVE_HEADER = 200
_BLOCK_BYTES = 2**21
_BLOCK_ROWS = 2**15
_LONGEST_LINE = 2**20
_COMMENT = r"^\s*(#|```)"
_FAILED_FORMULA = r"\s*#(N/A|[A-Z/0]+[!?])\s*"  # Such as #REF!, which is not a comment.


class IrregularRowsError(Exception):
    """The fast splitter gave up; `tolerant_blocks` will read the file or say what is wrong."""


@dataclass(frozen=True, kw_only=True)
class Header:
    line: int  # Counted from 1.
    delimiter: str
    headings: list[str]


def find_header(text: Text, names: ColumnNames) -> Header:
    """Finds the line and the delimiter that give the most recognized column names."""
    lines = text.head.split("\n")[:_LINES_ABOVE_HEADER]
    candidates = [
        Header(line=number, delimiter=delimiter, headings=_cells(line, delimiter))
        for number, line in enumerate(lines, start=1)
        if number == 1 or re.search(r"[^\W\deE]", line)  # Rows of numbers are no headers.
        for delimiter in _DELIMITERS
    ]

    def header_score(header: Header) -> int:
        known = len({column.conversion.quantity for column in names.recognized(header.headings)})
        # With no known names, a line of words is taken, so that the refusal can list them.
        words = sum(bool(re.match(r"\W*[^\W\d]", heading)) for heading in header.headings)
        return known if known > 1 else int(words >= 3 and header.delimiter != " ")

    best = max(candidates, key=header_score)
    # Binary files hold NUL bytes. One in a table is harmless unless it is in a number.
    if header_score(best) < 1 + ("\0" in text.head[:1000]):
        raise FormatError(
            f"{text.name} is {'not a known survey format' if text.head.strip() else 'empty'}. "
            "Give a DeepMIMO, Wireless InSite or NIST Q-D folder or zip, or a ray table whose "
            "header names x_m, y_m, delay_s, power_db and aod_azimuth_deg."
        )
    below = _cells("".join(lines[best.line : best.line + 1]), best.delimiter)
    if headings := with_units(best.headings, below):
        return replace(best, line=best.line + 1, headings=headings)
    return best


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(_split([line[:100_000].replace("\0", "?")], delimiter), [])
    return cells[1:] if delimiter == " " and cells[:1] in (["#"], ["%"]) else cells


def fast_blocks(
    text: Text, header: Header, places: Sequence[int], numeric: Sequence[int], ignored: list[int]
) -> Iterator[Block]:
    """Splits the rows with Arrow, and yields the cells of the columns at `places`, then `ignored`.

    Every row must have as many cells as the header, and the columns at `numeric` must hold plain
    numbers. Otherwise this raises `IrregularRowsError`.
    """
    if header.delimiter == " ":
        raise IrregularRowsError
    wanted = [*places, *ignored]
    read = [*wanted, *({0} - set(wanted))]  # The first cell tells a comment from a row.
    # An ignored column need not even be valid text.
    kinds = dict.fromkeys(ignored, pa.binary()) | dict.fromkeys(numeric, pa.float64())
    reading = pyarrow.csv.ReadOptions(
        skip_rows=header.line,
        column_names=[str(place) for place in range(len(header.headings))],
        block_size=_BLOCK_BYTES,
        encoding="utf8" if text.encoding == "utf-8-sig" else text.encoding,
        use_threads=False,
    )
    splitting = pyarrow.csv.ParseOptions(delimiter=header.delimiter, ignore_empty_lines=False)
    converting = pyarrow.csv.ConvertOptions(
        column_types={str(at): kinds.get(at, pa.string()) for at in read},
        include_columns=[str(place) for place in read],
        strings_can_be_null=True,
        null_values=[""],
    )
    row = header.line + 1
    try:
        with text.open_bytes() as stream:
            for batch in pyarrow.csv.open_csv(stream, reading, splitting, converting):
                heading = header.headings[places[0]]
                if not numeric and pc.any(pc.equal(batch.column(0), heading)).as_py():
                    raise IrregularRowsError  # The header is repeated among the rows.
                if 0 not in places and _has_comments(batch.column("0")):
                    raise IrregularRowsError
                yield np.arange(row, row + len(batch)), batch.columns[: len(wanted)]
                row += len(batch)
    except (pa.ArrowInvalid, UnicodeError) as error:
        raise IrregularRowsError from error


def _has_comments(first_cells: pa.Array) -> bool:
    """Whether some rows begin with #. If all of them do, they are labels such as #12."""
    marked = pc.match_substring_regex(first_cells, _COMMENT)
    return bool(pc.any(marked).as_py()) and not pc.all(marked).as_py()


def tolerant_blocks(text: Text, header: Header, places: Sequence[int]) -> Iterator[Block]:
    """Like `fast_blocks`, but slower and more forgiving.

    It skips comments and repeated headers, and allows delimiters at the ends of lines.
    """
    rows = _tolerant_rows(text, header)
    while block := list(islice(rows, _BLOCK_ROWS)):
        columns = [
            pa.array([cells[place] or None for _, cells in block], "str") for place in places
        ]
        yield np.array([number for number, _ in block]), columns


def _tolerant_rows(text: Text, header: Header) -> Iterator[tuple[int, list[str]]]:
    headings = [heading.strip("#% ") for heading in header.headings]
    while not headings[-1]:
        headings.pop()
    with text.open() as stream:
        lines = islice(iter(lambda: stream.readline(_LONGEST_LINE), ""), header.line, None)
        for number, cells in enumerate(_split(lines, header.delimiter), start=header.line + 1):
            if not "".join(cells).strip("\x1a\u00a0 \t"):
                continue
            if re.match(_COMMENT, cells[0]) and not re.fullmatch(_FAILED_FORMULA, cells[0]):
                continue
            if cells[1:2] == header.headings[1:2] and cells[2:3] == header.headings[2:3]:
                continue
            if len(cells) < len(headings) or "".join(cells[len(header.headings) :]).strip():
                raise _wrong_cell_count(text.name, number, cells, header)
            yield number, cells


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _wrong_cell_count(source: str, number: int, cells: list[str], header: Header) -> FormatError:
    if len(cells) < len(header.headings):
        cause = "If the file was cut short, copy it again; otherwise complete or remove the row."
    else:
        cause = "If its numbers have decimal commas, save it with semicolons between the cells."
    return FormatError(
        f"{source}, row {number:,}: {header.delimiter.join(cells)[:60]!r} has {len(cells)} cells "
        f"where the header has {len(header.headings)}. {cause}"
    )
