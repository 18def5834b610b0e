"""What an administrator asks of a database: its state, and the three roles."""

from typing import Any

import sqlalchemy as sa

from rmstore.db import schema
from rmstore.db.database import Database

ROLES = ("rmstore_analyst", "rmstore_service", "rmstore_operator")

_STATE = sa.text("""
    SELECT
        current_setting('server_version') AS server_version,
        pg_database_size(current_database()) AS size_bytes,
        (
            SELECT count(*) = 3 FROM pg_roles AS r, pg_namespace AS n
            WHERE r.rolname = ANY(:roles) AND n.nspname = 'analytics'
                AND has_schema_privilege(r.oid, n.oid, 'USAGE')
        ) AS has_roles
""")


def status(database: Database) -> dict[str, Any]:
    """Works whatever the schema's revision is."""
    with database.transaction(snapshot=True) as connection:
        return {
            "schema": schema.revision_of(connection),
            "needed_schema": schema.REVISION,
            **connection.execute(_STATE, {"roles": list(ROLES)}).one()._asdict(),
        }


def grant_roles(database: Database) -> None:
    """For a database whose owner was not allowed to create roles when it was migrated."""
    schema.require_current(database)
    with database.transaction() as connection:
        connection.execute(sa.text("SELECT rmstore.grant_roles()"))
