"""A database for one benchmark: an embedded server with its usual settings, removed afterwards."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rmstore.db import Database, schema
from rmstore.db.embedded import EmbeddedServer
from rmstore.store import Store


@contextmanager
def scratch_store() -> Iterator[tuple[Store, Path]]:
    """Yield a store on a new database, and a temporary folder for files."""
    with tempfile.TemporaryDirectory(prefix="rmstore-benchmark-") as name:
        Path(name).chmod(0o755)
        server = EmbeddedServer(Path(name) / "home")
        server.start()
        try:
            with Store(Database(server.url, embedded=server)) as store:
                schema.upgrade(store.database)
                yield store, Path(name)
        finally:
            server.stop()
