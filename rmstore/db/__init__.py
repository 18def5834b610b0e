"""PostgreSQL: connections, the embedded server, the schema, and bulk transfer."""

from rmstore.db.database import Database

__all__ = ["Database"]
