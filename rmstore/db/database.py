"""A pool of connections to one database, and the transactions that run on it."""

import getpass
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self, cast

import psycopg
import sqlalchemy as sa

from rmstore.db.embedded import EmbeddedServer
from rmstore.db.translation import translate
from rmstore.db.url import format_url, parse_url

# With these, a server that has vanished is noticed within a minute. Keepalives cover an idle
# connection, and tcp_user_timeout covers one that is sending.
_DEFAULT_PARAMETERS = {
    "connect_timeout": "10",
    "fallback_application_name": "rmstore",
    "keepalives_idle": "15",
    "keepalives_interval": "5",
    "keepalives_count": "9",
    "tcp_user_timeout": "60000",
}

# Every connection sets these, so that the server's own defaults do not matter.
_SESSION_SETTINGS = """
    -- psycopg needs these styles for times and intervals. Fewer float digits would round values.
    SET timezone = 'UTC'; SET datestyle = 'ISO'; SET intervalstyle = 'postgres';
    SET extra_float_digits = 1;
    -- For a user named rmstore, our schema would be the default, and Alembic would miss its tables.
    SET search_path = public;
    -- A client that has vanished must not keep its locks and idempotency keys for two hours.
    SET tcp_keepalives_idle = 15; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 9;
    -- A fix that has been answered must survive a crash of the server.
    SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') = 'off'
"""


class Database:
    """A connection pool. It is safe to share between threads, and reconnects after an outage."""

    def __init__(self, url: str, *, embedded: EmbeddedServer | None = None) -> None:
        self._parameters = parse_url(url)
        self.embedded = embedded
        self._engine = sa.create_engine(
            "postgresql+psycopg://",
            creator=self._connect,
            pool_pre_ping=True,
            hide_parameters=True,
            isolation_level="READ COMMITTED",
        )

    @classmethod
    def open(cls, url: str | None = None) -> Self:
        """Open `url`, else $RMSTORE_DATABASE_URL, else the embedded server, starting that if
        needed.
        """
        if url := cls.given_url(url):
            return cls(url)
        server = EmbeddedServer.default()
        server.start()
        return cls(server.url, embedded=server)

    @staticmethod
    def given_url(url: str | None) -> str | None:
        """Return the URL of an external database, or None if the embedded server is to be used."""
        return url or os.environ.get("RMSTORE_DATABASE_URL") or None

    def url(self, *, with_password: bool = False) -> str:
        return format_url(self._parameters, with_password=with_password)

    @property
    def author(self) -> str:
        """The name to record with a change: the system account, and any other database account."""
        try:
            person = getpass.getuser()
        except (KeyError, OSError):
            person = "unknown"
        account = self._parameters.get("user", person)
        return person if self.embedded or account == person else f"{person} as {account}"

    @contextmanager
    def transaction(self, *, snapshot: bool = False) -> Iterator[sa.Connection]:
        """Run the block in a transaction, which commits unless the block raises.

        With `snapshot`, the transaction is read-only and sees the database as of one moment.
        """
        with self._translating(), self._engine.connect() as connection:
            if snapshot:
                connection.execution_options(isolation_level="REPEATABLE READ")
            # None restores the account's default, which may be read-only. SQLAlchemy's own option
            # would force READ WRITE.
            driver(connection).read_only = snapshot or None
            with connection.begin():
                try:
                    yield connection
                finally:
                    # SQLAlchemy does not see a connection break during COPY, and would put it back
                    # into the pool.
                    if not connection.invalidated and driver(connection).closed:
                        connection.invalidate()

    @contextmanager
    def session(self) -> Iterator[psycopg.Connection[Any]]:
        """Open a connection outside the pool, in autocommit mode, for LISTEN, locks or VACUUM."""
        with self._translating(), self._connect() as connection:
            connection.autocommit = True
            yield connection

    def close(self) -> None:
        self._engine.dispose()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _connect(self) -> psycopg.Connection[Any]:
        parameters: dict[str, Any] = _DEFAULT_PARAMETERS | self._parameters
        parameters["client_encoding"] = "UTF8"
        connection = psycopg.connect(**parameters)
        try:
            connection.execute(_SESSION_SETTINGS)
            connection.commit()
        except BaseException:
            connection.close()
            raise
        return connection

    @contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except sa.exc.DBAPIError as error:
            raise translate(cast(psycopg.Error, error.orig), self.url()) from error.orig
        except sa.exc.TimeoutError as error:
            busy = psycopg.OperationalError("every pooled connection is busy")
            raise translate(busy, self.url()) from error
        except psycopg.Error as error:
            raise translate(error, self.url()) from error


def driver(connection: sa.Connection) -> psycopg.Connection[Any]:
    """Return the psycopg connection behind a SQLAlchemy one. Both share one transaction."""
    return cast(psycopg.Connection[Any], connection.connection.driver_connection)
