"""Printing rows to standard output as a table, CSV or JSON, while they are still being produced."""

import csv
import json
import math
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields
from datetime import date, datetime
from decimal import Decimal
from itertools import chain, islice
from typing import Any

import click

from rmstore.commands.support.terminal import printable

Row = Sequence[Any]

FORMATS = ("table", "csv", "json")
_ROWS_THAT_SET_WIDTHS = 1000
_FORMULA_STARTS = ("=", "+", "-", "@")

format_option = click.option(
    "--format",
    "output_format",
    type=click.Choice(FORMATS),
    default="table",
    show_default=True,
    help="How to print the rows.",
)


def print_rows(columns: Sequence[str], rows: Iterable[Row], output_format: str) -> None:
    """Print rows. None and NaN are empty in a table or CSV; in JSON they and infinity are null."""
    remaining = iter(rows)
    # Fetch a row first, so that an error is raised before the header is printed.
    first = list(islice(remaining, 1))
    writers = {"table": _print_table, "csv": _print_csv, "json": _print_json}
    writers[output_format](columns, chain(first, remaining))
    sys.stdout.flush()


def print_records(records: Iterable[Any], output_format: str, kind: type | None = None) -> None:
    """Print dataclasses or mappings as rows. Given their `kind`, even none get a header."""
    named = [one if isinstance(one, Mapping) else vars(one) for one in records]
    columns = [field.name for field in fields(kind)] if kind else list(named[0] if named else ())
    print_rows(columns, ([one[name] for name in columns] for one in named), output_format)


def plain(value: Any) -> Any:
    """Convert a value to the types that JSON has."""
    if isinstance(value, float | Decimal):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, bytes):
        return "\\x" + value.hex()
    return value.isoformat() if isinstance(value, date) else str(value)


def _print_json(columns: Sequence[str], rows: Iterator[Row]) -> None:
    keys = [f"{name}_{n + 1}" if name in columns[:n] else name for n, name in enumerate(columns)]
    separator = "\n"
    sys.stdout.write("[")
    for row in rows:
        record = dict(zip(keys, map(plain, row), strict=True))
        sys.stdout.write(separator + json.dumps(record, ensure_ascii=False))
        separator = ",\n"
    sys.stdout.write("\n]\n")


def _print_csv(columns: Sequence[str], rows: Iterator[Row]) -> None:
    # Every field is quoted if a spreadsheet set to semicolons or tabs could split one of them.
    minimal = csv.writer(sys.stdout, lineterminator="\n")
    quoting = csv.writer(sys.stdout, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for row in chain([columns], rows):
        cells = [_csv_cell(value) for value in row]
        line = "".join(cells)
        (quoting if ";" in line or "\t" in line or "\r" in line else minimal).writerow(cells)


def _csv_cell(value: Any) -> str:
    """Format a CSV field. Text that a spreadsheet would run as a formula gets an apostrophe."""
    if isinstance(value, str) and (
        value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r"))
    ):
        return "'" + value
    return _text(value)


def _text(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else str(value)
    if value is None:
        return ""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, str | int | Decimal):
        return str(value)
    value = plain(value)
    return json.dumps(value, ensure_ascii=False) if isinstance(value, dict | list) else _text(value)


def _print_table(columns: Sequence[str], rows: Iterator[Row]) -> None:
    head = list(islice(rows, _ROWS_THAT_SET_WIDTHS))
    layout = []
    for place, name in enumerate(columns):
        values = [row[place] for row in head]
        width = max(len(_table_cell(value, name)) for value in [name, *values])
        is_number = any(type(value) in (int, float, Decimal) for value in values)
        layout.append((name, width, str.rjust if is_number else str.ljust))
    rule = ["-" * width for _, width, _ in layout]
    for row in chain([columns, rule], head, rows):
        cells = (
            pad(_table_cell(value, name), width)
            for value, (name, width, pad) in zip(row, layout, strict=True)
        )
        sys.stdout.write("  ".join(cells).rstrip() + "\n")


def _table_cell(value: Any, column: str) -> str:
    if isinstance(value, float | Decimal) and math.isfinite(value):
        if column.endswith("itude_deg"):
            return f"{value:.7f}"  # About a centimetre of latitude or longitude.
        if isinstance(value, Decimal) and len(f"{value:f}") <= 12:
            return f"{value:f}"  # The query rounded it already.
        return f"{value:.3f}" if value == 0 or 0.001 <= math.fabs(value) < 1e9 else f"{value:.3e}"
    if isinstance(value, datetime):
        return value.isoformat(" ", "seconds")
    return printable(_text(value))
