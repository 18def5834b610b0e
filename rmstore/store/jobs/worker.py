"""What runs on a Dask worker: finding the client's database, and working on it."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version as installed_version
from typing import Self, TypeVar

import sqlalchemy as sa

from rmstore.db import Database
from rmstore.errors import ConflictError, DatabaseError

Result = TypeVar("Result")

_IDENTITY = sa.text("""
    SELECT system_identifier || '/' || oid FROM pg_control_system(), pg_database
    WHERE datname = current_database()
""")


@dataclass(frozen=True, kw_only=True)
class Destination:
    """How a worker finds the client's database, and knows it from any other."""

    url: str  # Without its password.
    identity: str
    is_embedded: bool
    release: str

    @classmethod
    def of(cls, database: Database) -> Self:
        return cls(
            url=database.url(),
            identity=_identity(database),
            is_embedded=database.embedded is not None,
            release=installed_version("rmstore"),
        )


def run(work: Callable[[Database], Result], destination: Destination) -> Result:
    return work(_connect(destination))


def check(destination: Destination) -> None:
    _connect(destination)


def require_release(destination: Destination) -> None:
    if (release := installed_version("rmstore")) != destination.release:
        raise ConflictError(
            f"The cluster has rmstore {release}, and the client {destination.release}. "
            "Install the same on both."
        )


@cache
def _connect(destination: Destination) -> Database:
    require_release(destination)
    database = Database(os.environ.get("RMSTORE_DATABASE_URL") or destination.url)
    remedy = (
        "The client uses an embedded database, which only its own machine and account can reach. "
        "Run the workers there without RMSTORE_DATABASE_URL, or use an external server."
        if destination.is_embedded
        else "No password is sent to workers. Start each with RMSTORE_DATABASE_URL set to the "
        "client's database, or with its password in PGPASSWORD or ~/.pgpass."
    )
    try:
        if _identity(database) != destination.identity:
            raise DatabaseError(f"{database.url()} is not the client's database.")
    except DatabaseError as error:
        database.close()
        raise DatabaseError(f"{error} {remedy}") from None
    return database


def _identity(database: Database) -> str:
    with database.transaction() as connection:
        return connection.execute(_IDENTITY).scalar_one()
