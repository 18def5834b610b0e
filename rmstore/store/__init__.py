"""Maps, models, releases and fixes: one file per noun, behind one Store."""

from rmstore.store.differences import Difference
from rmstore.store.entries import LoggedFixes
from rmstore.store.fleet import Training
from rmstore.store.georeference import Georeference
from rmstore.store.loading import LoadedVersion
from rmstore.store.queries import Rows
from rmstore.store.releases import Activation
from rmstore.store.replays import Replay
from rmstore.store.store import Store
from rmstore.store.tokens import Token
from rmstore.store.versions import MapVersion

__all__ = [
    "Activation",
    "Difference",
    "Georeference",
    "LoadedVersion",
    "LoggedFixes",
    "MapVersion",
    "Replay",
    "Rows",
    "Store",
    "Token",
    "Training",
]
