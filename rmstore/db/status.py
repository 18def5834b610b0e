"""Reporting a database's state, and setting up its three roles."""

from typing import Any

import sqlalchemy as sa

from rmstore.db import schema
from rmstore.db.database import Database
from rmstore.errors import DatabaseError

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
_RIGHTS = sa.text("""
    SELECT
        pg_get_userbyid(n.nspowner) AS owner,
        pg_has_role(n.nspowner, 'USAGE') AS may_grant,
        me.rolcreaterole OR me.rolsuper AS may_create
    FROM pg_namespace AS n, pg_roles AS me
    WHERE n.nspname = 'analytics' AND me.rolname = current_user
""")


def status(database: Database) -> dict[str, Any]:
    """Report the schema's revision, the server and the size. This works for any revision."""
    with database.transaction(snapshot=True) as connection:
        return {
            "schema": schema.revision_of(connection),
            "needed_schema": schema.REVISION,
            **connection.execute(_STATE, {"roles": list(ROLES)}).one()._asdict(),
        }


def set_up_roles(database: Database) -> str | None:
    """Create the three roles and grant them their rights, as far as this account may.

    Creating takes CREATEROLE and granting takes the schema's owner, which may be two accounts.
    Returns None if both are done, and else the name of the owner, who must do the granting.
    """
    with database.transaction() as connection:
        if (rights := connection.execute(_RIGHTS).first()) is None:
            raise DatabaseError(
                f"The database at {database.url()} has no rmstore schema yet. "
                "Its owner makes one with `rmstore db upgrade`."
            )
        existing = set(connection.scalars(sa.text("SELECT rolname FROM pg_roles")))
        missing = [role for role in ROLES if role not in existing]
        if missing and not rights.may_create:
            raise DatabaseError(
                f"This account may not create the roles {', '.join(missing)}. First have an "
                "account with CREATEROLE run `rmstore db roles`. Unless that is a superuser, run "
                f"it again afterwards as {rights.owner}, to grant the roles their rights."
            )
        for role in missing:
            connection.exec_driver_sql(f"CREATE ROLE {role} NOLOGIN")
    if not rights.may_grant:
        return rights.owner
    schema.require_current(database)
    with database.transaction() as connection:
        connection.execute(sa.text("SELECT rmstore.grant_roles()"))
    return None
