"""Backups as a zip of each table's rows, which any supported server version can restore.

pg_dump's output cannot be loaded into an older server, and the embedded server is newer than most.
So a backup holds only the rows and the schema's revision. Restoring migrates an empty database to
that revision, loads the rows, and then migrates to the current revision. The list of tables is read
from PostgreSQL's catalog, so the same code serves every revision.
"""

import io
import json
import os
import tempfile
import zipfile
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any, BinaryIO

import sqlalchemy as sa
from psycopg import sql

from localizer.progress import Progress, silent
from rmstore.db import schema
from rmstore.db.database import Database, driver
from rmstore.db.locks import Lock, hold
from rmstore.errors import ConflictError, FormatError

_FORMAT = 1
_MANIFEST = "manifest.json"
_BLOCK_BYTES = 1 << 20

_TABLES = sa.text("""
    SELECT
        t.relname::text,
        ARRAY(
            SELECT attname::text FROM pg_attribute
            WHERE attrelid = t.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum
        ),
        ARRAY(
            SELECT DISTINCT parent.relname::text
            FROM pg_constraint AS c JOIN pg_class AS parent ON parent.oid = c.confrelid
            WHERE c.conrelid = t.oid AND c.confrelid <> t.oid
        )
    FROM pg_class AS t
    WHERE t.relnamespace = 'rmstore'::regnamespace AND t.relkind IN ('r', 'p')
        AND NOT t.relispartition AND t.relname <> 'alembic_version'
    ORDER BY 1
""")
_SEQUENCES = sa.text("""
    SELECT sequencename::text, last_value FROM pg_sequences
    WHERE schemaname = 'rmstore' AND last_value IS NOT NULL
""")
_MONTHS = """
    SELECT DISTINCT to_char(located_at AT TIME ZONE 'UTC', 'YYYY-MM-01 00:00Z') FROM rmstore.{}
"""
# For each log: its key in the manifest, and the function that adds a month to it.
_LOGS = {
    "fixes": ("months", "add_fix_partition"),
    "scene_fixes": ("scene_months", "add_scene_partitions"),
}


def backup(database: Database, path: Path, progress: Progress = silent) -> dict[str, int]:
    """Write all rows as of one moment, while others go on writing.

    Returns each table's row count.
    """
    # The finished file is renamed to `path`, which must not replace a device or a pipe. If `path`
    # is a link, its target is replaced.
    if not path.parent.is_dir() or (path.exists() and not path.is_file()):
        raise FormatError(f"Cannot write {path}. Name an ordinary file in a folder that exists.")
    path = path.resolve()
    # Only its owner may read the file, since it holds positions. It gets its name once it is
    # complete.
    handle, unfinished = tempfile.mkstemp(dir=path.parent, prefix=".rmstore-", suffix=".part")
    try:
        with os.fdopen(handle, "wb") as file, database.transaction(snapshot=True) as connection:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                counts = _write(connection, archive, progress)
            file.flush()
            os.fsync(handle)
        Path(unfinished).replace(path)
    finally:
        Path(unfinished).unlink(missing_ok=True)
    return counts


def restore(database: Database, path: Path, progress: Progress = silent) -> dict[str, int]:
    """Load a backup into an empty database, in one transaction. Returns each table's row count."""
    with path.open("rb") as file:
        archive, manifest = _verified(file, path)
        if manifest["format"] != _FORMAT:
            raise FormatError(f"{path} was written by a newer rmstore. Install that release.")
        schema.refuse_newer(manifest["revision"], str(path))
        with archive, database.transaction() as connection:
            hold(connection, Lock.SCHEMA)
            _require_empty(connection, database)
            schema.migrate(connection, manifest["revision"])
            counts = _read(connection, archive, manifest, progress)
            schema.migrate(connection)
    return counts


def _verified(file: BinaryIO, path: Path) -> tuple[zipfile.ZipFile, dict[str, Any]]:
    """Open the archive, check every member's checksum, and return it with its manifest."""
    try:
        archive = zipfile.ZipFile(file)
        manifest = json.loads(archive.read(_MANIFEST))
        if not (isinstance(manifest, dict) and {"format", "revision"} <= manifest.keys()):
            raise ValueError("its manifest is another program's")
        if manifest["format"] == _FORMAT and (
            lost := set(manifest["columns"]) - set(archive.namelist())
        ):
            raise ValueError(f"{min(lost)} is missing")
        if damaged := archive.testzip():
            raise ValueError(f"{damaged} fails its checksum")
    except Exception as error:  # On damage, zipfile raises nearly every built-in error.
        raise FormatError(
            f"{path} is damaged or is not a backup ({error}), so nothing was restored. "
            "Give a file that `rmstore db backup` wrote."
        ) from None
    return archive, manifest


def _tables(connection: sa.Connection) -> dict[str, list[str]]:
    """Return each table's columns, with every table after those that it refers to."""
    rows = connection.execute(_TABLES).all()
    columns = {table: names for table, names, _ in rows}
    # Cells and atoms refer to their version through a trigger, which the catalog cannot show.
    after = {table: parents for table, _, parents in rows}
    after |= {table: ["map_versions"] for table in ("cells", "atoms")}
    return {table: columns[table] for table in TopologicalSorter(after).static_order()}


def _write(
    connection: sa.Connection, archive: zipfile.ZipFile, progress: Progress
) -> dict[str, int]:
    if (revision := schema.revision_of(connection)) is None:
        raise ConflictError("The database has no rmstore schema, so there is nothing to back up.")
    tables = _tables(connection)
    connection.exec_driver_sql(
        sql.SQL("LOCK TABLE {} IN ACCESS SHARE MODE")
        .format(sql.SQL(", ").join(sql.Identifier("rmstore", table) for table in tables))
        .as_string()
    )
    counts: dict[str, int] = {}
    with driver(connection).cursor() as cursor:
        for table, columns in tables.items():
            command = "COPY (SELECT {columns} FROM {table}) TO STDOUT (FORMAT binary)"
            with (
                io.BufferedWriter(
                    archive.open(table, "w", force_zip64=True), _BLOCK_BYTES
                ) as member,
                cursor.copy(_statement(command, table, columns)) as copy,
            ):
                member.writelines(copy)
            counts[table] = cursor.rowcount
            progress("Backing up", len(counts), len(tables))
    manifest = {
        "format": _FORMAT,
        "revision": revision,
        "columns": tables,
        **{
            key: sorted(connection.scalars(sa.text(_MONTHS.format(table))))
            for table, (key, _) in _LOGS.items()
            if table in tables
        },
        "sequences": {row.sequencename: row.last_value for row in connection.execute(_SEQUENCES)},
    }
    archive.writestr(_MANIFEST, json.dumps(manifest, indent=1))
    return counts


def _require_empty(connection: sa.Connection, database: Database) -> None:
    if (found := schema.revision_of(connection)) is None:
        return
    schema.refuse_newer(found, f"The database at {database.url()}")
    for table in _tables(connection):
        name = sql.Identifier("rmstore", table).as_string()
        if connection.exec_driver_sql(f"SELECT EXISTS (SELECT FROM {name})").scalar():
            raise ConflictError(
                f"The database at {database.url()} already holds data, which a restore never "
                "overwrites. Restore into a new database, or into a new RMSTORE_HOME."
            )


def _read(
    connection: sa.Connection, archive: zipfile.ZipFile, manifest: Any, progress: Progress
) -> dict[str, int]:
    for key, function in _LOGS.values():
        add = sa.text(f"SELECT rmstore.{function}(CAST(:month AS timestamptz))")
        for month in manifest.get(key, ()):
            connection.execute(add, {"month": month})
    tables = _tables(connection)
    counts: dict[str, int] = {}
    with driver(connection).cursor() as cursor:
        for table in tables:
            command = "COPY {table} ({columns}) FROM STDIN (FORMAT binary)"
            statement = _statement(command, table, manifest["columns"][table])
            with archive.open(table) as member, cursor.copy(statement) as copy:
                while block := member.read(_BLOCK_BYTES):
                    copy.write(block)
            counts[table] = cursor.rowcount
            cursor.execute(sql.SQL("ANALYZE {}").format(sql.Identifier("rmstore", table)))
            progress("Restoring", len(counts), len(tables))
        for name, value in manifest["sequences"].items():
            sequence = sql.Identifier("rmstore", name).as_string()
            cursor.execute("SELECT setval(%s::regclass, %s)", [sequence, value])
    return counts


def _statement(template: str, table: str, columns: list[str]) -> sql.Composed:
    names = sql.SQL(", ").join(map(sql.Identifier, columns))
    return sql.SQL(template).format(table=sql.Identifier("rmstore", table), columns=names)
