"""The Store, through which commands, the service and users' programs reach the database."""

from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Self

from rmstore.db import Database
from rmstore.store import tokens
from rmstore.store.api.log import LogApi
from rmstore.store.api.maps import MapsApi
from rmstore.store.api.models import ModelsApi
from rmstore.store.api.scenes import ScenesApi
from rmstore.store.log.fix_log import FixLog
from rmstore.store.reading import listings
from rmstore.store.reading.queries import Parameters, Rows, run_query
from rmstore.store.scenes.scene_log import SceneLog
from rmstore.store.tokens import Token

if TYPE_CHECKING:
    pass


class Store(MapsApi, ModelsApi, LogApi, ScenesApi):
    """Everything that is kept in one database. Safe to share between threads.

    A `ref` is `STATION@3`, that version with its newest models, or a bare `STATION`, the live
    version with the models that were promoted. A change is stored wholly or not at all.
    The methods for maps, models, scenes and the log are in the folder `api`.
    """

    def __init__(self, database: Database) -> None:
        self.database = database
        self.log = FixLog(database)
        self.scene_log = SceneLog(database)

    def close(self) -> None:
        self.database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def create_token(self, name: str, scopes: Sequence[str]) -> str:
        """Issue a token for the service and return it. Only its hash is stored."""
        return tokens.create_token(self.database, name, scopes)

    def revoke_token(self, name: str) -> None:
        tokens.revoke_token(self.database, name)

    def tokens(self) -> list[Token]:
        return tokens.list_tokens(self.database)

    def sql(self, query: str, parameters: Parameters = None) -> Rows:
        """Run one read-only query, with `%s` for parameters. `analytics.` may be left out."""
        return run_query(self.database, query, parameters)

    def stations(self) -> Rows:
        """List the stations, with their live versions and whether they are drifting."""
        return listings.stations_with_drift(self.database)

    def history(self, station: str | None = None, *, at: datetime | None = None) -> Rows:
        """List promotions and rollbacks. With `at`, list only what was live at that time."""
        return listings.listing(self.database, "history", station, live_at=at)
