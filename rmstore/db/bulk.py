"""Binary COPY from NumPy columns, with no Python work per row."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray
from psycopg import sql

from localizer.arrays import Ints
from rmstore.db.database import driver

Columns = Mapping[str, Any]

_HEADER = b"PGCOPY\n\xff\r\n\0" + bytes(8)
_TRAILER = b"\xff\xff"
_EPOCH = np.datetime64("2000-01-01", "us")
_WIRE_TYPES = {
    sa.BigInteger: ">i8",
    sa.Integer: ">i4",
    sa.Double: ">f8",
    sa.REAL: ">f4",
    sa.Boolean: "?",
}


def copy_rows(connection: sa.Connection, table: sa.Table, batches: Iterable[Columns]) -> None:
    """Append batches of rows in one statement. Every batch has the same columns.

    A column is an array [row] or one value for all rows. None, NaN, NaT, a masked value and empty
    text become NULL. Bytes are given as an array [row, byte] and times as UTC datetime64.
    """
    remaining = iter(batches)
    if (batch := next(remaining, None)) is None:
        return
    names = list(batch)
    statement = sql.SQL("COPY {} ({}) FROM STDIN (FORMAT binary)").format(
        sql.Identifier(str(table.schema), table.name),
        sql.SQL(", ").join(map(sql.Identifier, names)),
    )
    with driver(connection).cursor() as cursor, cursor.copy(statement) as copy:
        copy.write(_HEADER)
        while batch is not None:
            copy.write(encode_rows([(table.c[name].type, batch[name]) for name in names]).data)
            batch = next(remaining, None)
        copy.write(_TRAILER)


def instant(moment: datetime) -> np.datetime64:
    """Convert a datetime that has a zone to a datetime64 in UTC."""
    return np.datetime64(moment.astimezone(UTC).replace(tzinfo=None), "us")


def encode_rows(columns: list[tuple[Any, Any]]) -> NDArray[np.uint8]:
    """Encode columns, each given with its SQL type, as rows of PostgreSQL's binary COPY format.

    Every field is first given the width of its longest value, so that NumPy can fill all rows at
    once. The bytes that shorter values and NULLs leave unused are then cut out.
    """
    fields = [_encode(kind, values) for kind, values in columns]
    (count,) = np.broadcast_shapes(*(length.shape for _, length in fields))
    layout: list[tuple[str, Any]] = [("fields", ">i2")]
    for place, (values, _) in enumerate(fields):
        layout += [(f"length{place}", ">i4"), (f"value{place}", values.dtype)]
    rows = np.empty(count, layout)
    rows["fields"] = len(fields)
    used = None
    for place, (values, length) in enumerate(fields):
        rows[f"length{place}"], rows[f"value{place}"] = length, values
        if (length < values.itemsize).any():
            used = np.ones((count, rows.itemsize), bool) if used is None else used
            start = rows.dtype.fields[f"value{place}"][1]  # type: ignore[index]
            used[:, start : start + values.itemsize] = np.arange(values.itemsize) < length[:, None]
    flat = rows.view(np.uint8)
    return flat if used is None else flat[used.reshape(-1)]


def _encode(kind: Any, column: Any) -> tuple[NDArray[Any], Ints]:
    """Return a column's values in the server's binary format, and their lengths (-1 for NULL)."""
    if column is None:
        return np.zeros(1, "S1"), np.full(1, -1)
    if isinstance(kind, sa.Text):
        encoded = _utf8(np.atleast_1d(np.asarray(column, str)))
        length = np.strings.str_len(encoded)
        return encoded, np.where(length > 0, length, -1)
    values = np.atleast_1d(np.asarray(column))
    if isinstance(kind, sa.LargeBinary):
        return values.view(f"V{values.shape[1]}")[:, 0], np.full(len(values), values.shape[1])
    if isinstance(kind, sa.DateTime):
        missing, wire = np.isnat(values), (values - _EPOCH).astype("m8[us]").astype(">i8")
    else:
        missing = np.ma.getmask(column) | (values != values)
        wire = values.astype(_WIRE_TYPES[type(kind)])
    return wire, np.where(missing, -1, wire.itemsize)


def _utf8(texts: NDArray[np.str_]) -> NDArray[np.bytes_]:
    try:
        return texts.astype(np.bytes_)
    except UnicodeEncodeError:
        return np.strings.encode(texts, "utf-8")
