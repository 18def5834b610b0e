"""Whether a database has the schema this release needs, and migrating it there."""

from pathlib import Path
from typing import TYPE_CHECKING

from sqlalchemy import Connection, text

from rmstore.db.database import Database
from rmstore.db.locks import Lock, hold
from rmstore.errors import DatabaseError

if TYPE_CHECKING:
    from alembic.config import Config

# The newest migration. It is stated here so that checking a database need not import Alembic.
REVISION = "0002"
OLDEST_SERVER = 15


def require_current(database: Database) -> None:
    """Migrate an embedded database that is out of date, and refuse an external one that is."""
    with database.transaction() as connection:
        found = revision_of(connection)
        if found == REVISION:
            return
        refuse_newer(found, f"The database at {database.url()}")
        if database.embedded:
            migrate(connection)
            return
    state = f"has schema {found}, older than {REVISION}" if found else "has no rmstore schema yet"
    raise DatabaseError(f"The database at {database.url()} {state}. Run `rmstore db upgrade`.")


def upgrade(database: Database) -> str | None:
    """Migrate to this release's schema in one transaction. Returns the revision from before."""
    with database.transaction() as connection:
        hold(connection, Lock.SCHEMA)
        found = revision_of(connection)
        refuse_newer(found, f"The database at {database.url()}")
        if found != REVISION:
            migrate(connection)
    return found


def migrate(connection: Connection, revision: str | None = REVISION) -> None:
    """Migrate up or down to a revision, in the caller's transaction. None removes the schema."""
    from alembic import command

    _require_suitable_server(connection)
    hold(connection, Lock.SCHEMA)
    config = alembic_config()
    config.attributes["connection"] = connection
    if (revision or "") < (revision_of(connection) or ""):
        command.downgrade(config, revision or "base")
    elif revision:
        command.upgrade(config, revision)


def revision_of(connection: Connection) -> str | None:
    # pg_tables is read afresh, whereas to_regclass may miss a table that another migration has just
    # committed.
    if not connection.scalar(
        text(
            "SELECT count(*) FROM pg_tables "
            "WHERE schemaname = 'rmstore' AND tablename = 'alembic_version'"
        )
    ):
        return None
    return connection.scalar(text("SELECT version_num FROM rmstore.alembic_version"))


def refuse_newer(revision: str | None, what: str) -> None:
    """Refuse a revision that this release does not know. Their leading zeros make them sort."""
    if revision is not None and revision > REVISION:
        raise DatabaseError(
            f"{what} has schema {revision}, newer than this release's {REVISION}. "
            "Install a newer rmstore (`pip install --upgrade`, from where this one came)."
        )


def alembic_config() -> "Config":
    """Point Alembic at the migrations: inside the package in a wheel, beside it in a checkout."""
    from alembic.config import Config

    package = Path(__file__).resolve().parents[1]
    in_wheel = package / "migrations"
    folder = in_wheel if (in_wheel / "env.py").exists() else package.parent / "migrations"
    config = Config()
    config.set_main_option("script_location", str(folder).replace("%", "%%"))
    return config


def _require_suitable_server(connection: Connection) -> None:
    major = int(connection.scalar(text("SHOW server_version_num"))) // 10_000
    if major < OLDEST_SERVER:
        raise DatabaseError(f"The server is PostgreSQL {major}. Use {OLDEST_SERVER} or later.")
    if (encoding := connection.scalar(text("SHOW server_encoding"))) != "UTF8":
        raise DatabaseError(
            f"The database is encoded in {encoding}, which cannot hold every name. "
            "Create one with ENCODING 'UTF8'."
        )
