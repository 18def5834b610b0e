"""What runs on a Dask worker: finding the client's database, and working on it."""

import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version as installed_version
from typing import Self, TypeVar

import sqlalchemy as sa

from rmstore.db import Database
from rmstore.errors import ConflictError, DatabaseError

Result = TypeVar("Result")

# pg_locks shows a 64-bit advisory key in two halves.
_SEES_LOCK = sa.text("""
    SELECT EXISTS (
        SELECT FROM pg_locks
        WHERE locktype = 'advisory' AND objsubid = 1 AND granted
            AND (classid::bigint << 32 | objid::bigint) = :lock_key
            AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
    )
""")


@dataclass(frozen=True, kw_only=True)
class Destination:
    """How a worker finds the client's database, and tells it from any other.

    The client holds an advisory lock with a random key, and a worker must see that lock. Nothing
    that is stored could serve instead, since a copy of the server's files would have it too.
    """

    url: str  # Without its password.
    lock_key: int
    is_embedded: bool
    release: str

    @classmethod
    @contextmanager
    def held(cls, database: Database) -> Iterator[Self]:
        """Hold the lock in the client's database for as long as the block runs."""
        lock_key = secrets.randbits(63)
        with database.session() as connection:
            connection.execute("SET idle_session_timeout = 0")
            connection.execute("SELECT pg_advisory_lock(%s::bigint)", [lock_key])
            yield cls(
                url=database.url(),
                lock_key=lock_key,
                is_embedded=database.embedded is not None,
                release=installed_version("rmstore"),
            )


def run(work: Callable[[Database], Result], destination: Destination) -> Result:
    return work(_clients_database(destination))


def check(destination: Destination) -> None:
    """Raise what `run` would raise if this worker cannot work for the client."""
    _clients_database(destination)


def require_release(destination: Destination) -> None:
    if (release := installed_version("rmstore")) != destination.release:
        raise ConflictError(
            f"The cluster has rmstore {release}, and the client {destination.release}. "
            "Install the same on both."
        )


def _clients_database(destination: Destination) -> Database:
    require_release(destination)
    database = _pool(os.environ.get("RMSTORE_DATABASE_URL") or destination.url)
    remedy = (
        "The client uses an embedded database, which only its own machine and account can reach. "
        "Run the workers there without RMSTORE_DATABASE_URL, or use an external server."
        if destination.is_embedded
        else "No password is sent to workers. Start each with RMSTORE_DATABASE_URL set to the "
        "client's database, or with its password in PGPASSWORD or ~/.pgpass."
    )
    try:
        with database.transaction() as connection:
            sees_lock = connection.scalar(_SEES_LOCK, {"lock_key": destination.lock_key})
        if not sees_lock:
            raise DatabaseError(
                f"{database.url()} is not the client's database: it is another one or a copy, "
                "or else the client has lost its connection and must be run again."
            )
    except DatabaseError as error:
        database.close()
        raise DatabaseError(f"{error} {remedy}") from None
    return database


@cache
def _pool(url: str) -> Database:
    return Database(url)
