"""Turns cells of text into numbers, however spreadsheets and people spell them."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from localizer.arrays import Floats, Ints
from rmstore.errors import FormatError

_BLANKS = ["", "na", "n/a", "#n/a", "null", "none", "<na>", "-", "--", "—"]
_NUMBER = r"^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf(inity)?)$"
_RESPELLINGS = (
    (r"^(?:=?\"(.*)\"|'(.*))$", r"\1\2"),  # Marked as text for a spreadsheet.
    (r"[−–]", "-"),
    (r"^(?:\((.*)\)|(.*\d)-)$", r"-\1\2"),  # Negative, as bookkeepers write it.
    (r"(\d)[ '’](\d{3})", r"\1\2"),  # Spaces between thousands; twice, for millions.
    (r"(\d)[ '’](\d{3})", r"\1\2"),
    (r"(\d)d([-+]?\d)", r"\1e\2"),  # Fortran's exponent.
)
_GROUPED = {  # Each thousands separator, and the numbers in which it can be nothing else.
    ",": r"^[-+]?\d{1,3}(,\d{3})+\.\d*$|^[-+]?\d{1,3}(,\d{3}){2,}$",
    ".": r"^[-+]?\d{1,3}(\.\d{3})+,\d*$|^[-+]?\d{1,3}(\.\d{3}){2,}$",
}


class Numbers:
    """Parses the cells of one table.

    The whole table must use one decimal sign, because otherwise 1,234 could be read in two ways.
    """

    def __init__(self, source: str) -> None:
        self._source = source
        self._first_use: dict[str, str] = {}

    def of(self, cells: pa.Array, heading: str, row: Ints) -> Floats:
        """Returns a column's cells as numbers [row], with NaN for each blank cell."""
        if pa.types.is_dictionary(cells.type):
            cells = cells.dictionary_decode()
        if not _is_text(cells.type):
            return self._typed(cells, heading)
        cells = cells.cast(pa.string())
        if (values := _cast(cells)) is not None:
            self._note_sign(".", cells, heading, row)
            return values
        if (values := _cast(pc.replace_substring(cells, ",", "."))) is None:
            return self._respelled(cells, heading, row)
        for sign in ".,":
            self._note_sign(sign, cells, heading, row)
        return values

    def _typed(self, cells: pa.Array, heading: str) -> Floats:
        kinds = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_null)
        if not any(is_kind(cells.type) for is_kind in kinds):
            raise FormatError(
                f"{self._source}: the column {heading!r} holds {cells.type} values. "
                "Give one row per ray, with one number in each cell."
            )
        return _to_numpy(cells.cast(pa.float64(), safe=False))

    def _respelled(self, cells: pa.Array, heading: str, row: Ints) -> Floats:
        """Parses the spellings that Arrow does not know, or names the cell that is no number."""
        text = pc.utf8_lower(pc.utf8_trim(cells, " \t\u00a0\u200b\ufeff\x1a"))
        text = pc.if_else(pc.is_in(text, pa.array(_BLANKS)), None, text)
        if (values := _cast(pc.replace_substring(text, ",", "."))) is None:
            text = pc.utf8_normalize(text, "NFKC")
            for pattern, replacement in _RESPELLINGS:
                text = pc.replace_substring_regex(text, pattern, replacement)
            for sign, pattern in _GROUPED.items():
                grouped = pc.match_substring_regex(text, pattern)
                text = pc.if_else(grouped, pc.replace_substring(text, sign, ""), text)
            pointed = pc.replace_substring(text, ",", ".")
            if (values := _cast(pointed)) is None:
                bad = pc.index(pc.match_substring_regex(pointed, _NUMBER), False).as_py()
                raise FormatError(
                    f"{self._source}, row {row[bad]:,}: {heading.strip()} is "
                    f"{cells[bad].as_py()[:40]!r}, which is not a number. Correct or remove it."
                )
        for sign in ".,":
            self._note_sign(sign, text, heading, row)
        return values

    def _note_sign(self, sign: str, cells: pa.Array, heading: str, row: Ints) -> None:
        """Records the first use of a decimal sign, and refuses a table that uses both."""
        if sign in self._first_use:
            return
        uses = pc.match_substring(cells, sign)
        if pc.any(uses).as_py():  # Beside an exponent, the sign cannot separate thousands.
            uses = pc.and_not(uses, pc.match_substring(pc.ascii_lower(cells), "e"))
        if (at := pc.index(uses, True).as_py()) >= 0:
            self._first_use[sign] = f"{heading.strip()} is {cells[at]} in row {row[at]:,}"
        if len(self._first_use) > 1:
            raise FormatError(
                f"{self._source} mixes decimal points and commas, so that either could separate "
                f"thousands: {' but '.join(self._first_use.values())}. Save it with one of them."
            )


def _to_numpy(doubles: pa.Array) -> Floats:
    if doubles.null_count or not len(doubles):
        return doubles.to_numpy(zero_copy_only=False)
    # Arrow's own conversion imports pandas, which takes as long as reading half a million rows.
    return np.frombuffer(doubles.buffers()[1], np.float64, len(doubles), 8 * doubles.offset)


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _cast(text: pa.Array) -> Floats | None:
    try:
        pc.cast(text[:16], pa.float64())  # Arrow is slow to fail on a long array.
        return _to_numpy(pc.cast(text, pa.float64()))
    except pa.ArrowInvalid:
        return None
