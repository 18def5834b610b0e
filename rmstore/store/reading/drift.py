"""Which stations are drifting, by the view analytics.drift."""

import sqlalchemy as sa
from psycopg.errors import QueryCanceled

from rmstore.db import Database

_REASONS = sa.text("SELECT station, reason FROM analytics.drift")


def drift_reasons(database: Database, timeout_s: float) -> dict[str, str | None] | None:
    """Return, for each station with recent fixes, why it is drifting, or None if it is not.

    The view reads five weeks of the log. If that takes longer than `timeout_s`, the result is None.
    """
    limit = sa.func.set_config("statement_timeout", str(max(1, round(1000 * timeout_s))), True)
    with database.transaction(snapshot=True) as connection:
        connection.execute(sa.select(limit, sa.func.set_config("jit", "off", True)))
        try:
            return {row.station: row.reason for row in connection.execute(_REASONS)}
        except sa.exc.OperationalError as error:
            if not isinstance(error.orig, QueryCanceled):
                raise
            return None
