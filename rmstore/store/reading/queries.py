"""Read-only SQL: users' own, and the listings, which read the same views that analysts do."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

import psycopg
from psycopg import errors as codes
from psycopg import pq

from rmstore.db import Database
from rmstore.errors import InputError
from rmstore.store.names import is_storable

Parameters = Sequence[Any] | Mapping[str, Any] | None

_ROWS_PER_FETCH = 1000
# A read-only transaction would still let a superuser write files or end other sessions, so a
# superuser is switched to a role that can only read.
_CONFINE = """
    START TRANSACTION READ ONLY;
    SET LOCAL search_path = analytics, public;
    SELECT set_config('role', 'pg_read_all_data', true)
    WHERE current_setting('is_superuser') = 'on'
"""
_ONLY_ONE = "This runs one query, and the text has several. Run each by itself, or use psql."
_ONLY_READS = "This runs one query that reads, such as SELECT or EXPLAIN. Use psql to make changes."


@dataclass(frozen=True)
class Rows:
    """A query's result. `pandas.DataFrame(rows.rows, columns=rows.columns)` makes a frame."""

    columns: list[str]
    rows: list[tuple[Any, ...]]

    def records(self) -> list[dict[str, Any]]:
        return [dict(zip(self.columns, row, strict=True)) for row in self.rows]


@contextmanager
def stream_query(
    database: Database, query: str, parameters: Parameters = None
) -> Iterator[tuple[list[str], Iterable[tuple[Any, ...]]]]:
    """Run a query, and yield its column names and its rows as they arrive. Nothing is committed."""
    if not is_storable(query):
        raise InputError("The query is not UTF-8 text. Type it again.")
    with database.session() as connection:
        connection.execute(_CONFINE)
        size = _ROWS_PER_FETCH if psycopg.capabilities.has_stream_chunked() else 1
        try:
            if parameters is not None:
                query = psycopg.ClientCursor(connection).mogrify(query, parameters)
            columns = _describe(connection, query)
            with closing(connection.cursor().stream(query, size=size)) as rows:  # type: ignore[type-var]
                yield columns, rows
        except codes.ReadOnlySqlTransaction:
            raise InputError(_ONLY_READS) from None
        except codes.ObjectNotInPrerequisiteState as error:  # As when a view is written to.
            reason = error.diag.message_primary
            raise InputError(f"The query failed: {reason}. {_ONLY_READS}") from None
        except psycopg.Error as error:
            if isinstance(error, psycopg.OperationalError):
                raise
            if _is_several_statements(error):
                raise InputError(_ONLY_ONE) from None
            reason = error.diag.message_primary or str(error)
            hint = error.diag.message_hint or "`rmstore sql --views` lists what can be queried."
            raise InputError(f"The query failed: {reason}. {hint}") from None
        finally:
            connection.close()


def run_query(database: Database, query: str, parameters: Parameters = None) -> Rows:
    with stream_query(database, query, parameters) as (columns, rows):
        return Rows(columns, list(rows))


def _is_several_statements(error: psycopg.Error) -> bool:
    """Tell by the server function that refused, since the message may be in any language."""
    is_syntax_error = isinstance(error, codes.SyntaxError)
    return is_syntax_error and error.diag.source_function == "exec_parse_message"


def _describe(connection: psycopg.Connection[Any], query: str) -> list[str]:
    """Return the query's column names. Refuses several statements, or one that gives no rows."""
    result = connection.pgconn.prepare(b"", query.encode())
    if result.status == pq.ExecStatus.COMMAND_OK:
        result = connection.pgconn.describe_prepared(b"")
    if result.status != pq.ExecStatus.COMMAND_OK:
        if connection.closed:
            raise psycopg.OperationalError(result.get_error_message())
        raise codes.error_from_result(result)
    if not result.nfields:
        raise InputError(_ONLY_READS)
    return [(result.fname(place) or b"").decode() for place in range(result.nfields)]
