"""Printing a replay beside the fixes that were answered at the time."""

from rmstore.commands.support.output import print_rows
from rmstore.store.reading.queries import Rows

_COMPARED = ("radius_m", "flagged", "median_m", "p90_m", "coverage")


def print_comparison(comparison: Rows, label: str, output_format: str) -> None:
    """`label` names the column that tells the rows apart."""
    shown = _one_above_the_other(comparison, label) if output_format == "table" else comparison
    print_rows(shown.columns, shown.rows, output_format)


def _one_above_the_other(comparison: Rows, label: str) -> Rows:
    """Split each row into an original and a replayed one, since it is too wide for a terminal."""
    rows = []
    for pair in comparison.records():
        for which, prefix, moved_m in (
            ("original", "original_", None),
            ("replayed", "", pair["moved_m"]),
        ):
            counts = (pair.get(prefix + label, pair[label]), pair["fixes"], pair["labelled"])
            rows.append((which, *counts, *(pair[prefix + name] for name in _COMPARED), moved_m))
    return Rows(["answer", label, "fixes", "labelled", *_COMPARED, "moved_m"], rows)
