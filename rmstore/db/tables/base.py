"""SQLAlchemy's metadata, and helpers that define a column together with its comment."""

from typing import Any

import sqlalchemy as sa

metadata = sa.MetaData(
    schema="rmstore",
    naming_convention={
        "pk": "%(table_name)s_pkey",
        "fk": "%(table_name)s_%(column_0_N_name)s_fkey",
        "uq": "%(table_name)s_%(column_0_N_name)s_key",
        "ck": "%(table_name)s_%(constraint_name)s",
        "ix": "%(table_name)s_%(column_0_N_name)s_idx",
    },
)

Instant = sa.DateTime(timezone=True)


def required(name: str, kind: Any, comment: str, *items: Any, **options: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, *items, comment=comment, nullable=False, **options)


def optional(name: str, kind: Any, comment: str, *items: Any, **options: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, *items, comment=comment, nullable=True, **options)


def identity() -> sa.Column[Any]:
    return required("id", sa.Integer, "Internal key.", sa.Identity(always=True), primary_key=True)


def reference(name: str, table: str, comment: str, **options: Any) -> sa.Column[Any]:
    return required(name, sa.Integer, comment, sa.ForeignKey(f"{table}.id"), **options)


def check(name: str, condition: str) -> sa.CheckConstraint:
    return sa.CheckConstraint(condition, name=name)


def authorship() -> list[sa.Column[Any]]:
    """The two columns that record when a row was written, and by whom."""
    now = sa.func.clock_timestamp()
    return [
        required("created_at", Instant, "When the row was written.", server_default=now),
        required("created_by", sa.Text, "The account that wrote it."),
    ]
