"""Runs migrations in one transaction: the caller's, or for `alembic` a new one."""

from alembic import context
from sqlalchemy import Connection, text

from rmstore.db import Database
from rmstore.db.locks import Lock, hold
from rmstore.db.tables import metadata

_PARTITIONS = ("fixes_", "scene_fixes_", "scene_fix_parts_")


def _is_ours(name: str | None, kind: str, parents: object) -> bool:
    """Keeps autogenerate away from other schemas and from the log's partitions."""
    if kind == "schema":
        return name == metadata.schema
    return not (kind == "table" and str(name).startswith(_PARTITIONS))


def _migrate(connection: Connection) -> None:
    hold(connection, Lock.SCHEMA)
    connection.execute(text("CREATE SCHEMA IF NOT EXISTS rmstore"))
    context.configure(
        connection=connection,
        target_metadata=metadata,
        version_table_schema=metadata.schema,
        include_schemas=True,
        include_name=_is_ours,
    )
    context.run_migrations()


if "connection" in context.config.attributes:
    _migrate(context.config.attributes["connection"])
else:
    with Database.open() as database, database.transaction() as own_connection:
        _migrate(own_connection)
