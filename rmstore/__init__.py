"""Radio maps, models and fixes in PostgreSQL.

with rmstore.connect() as store:
    fix = store.localizer("campus-north").locate(observation)
"""

from typing import TYPE_CHECKING

from localizer.errors import Error

if TYPE_CHECKING:
    from rmstore.store import Store

__all__ = ["Error", "connect"]


def connect(url: str | None = None) -> "Store":
    """Open `url`, else $RMSTORE_DATABASE_URL, else the embedded server in $RMSTORE_HOME."""
    from rmstore.db import Database, schema
    from rmstore.store import Store

    database = Database.open(url)
    try:
        schema.require_current(database)
    except BaseException:
        database.close()
        raise
    return Store(database)
