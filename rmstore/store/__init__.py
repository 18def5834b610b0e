"""Everything that is kept in the database: maps, models, releases and fixes, behind one Store."""

from rmstore.store.jobs.fleet import Training
from rmstore.store.jobs.replays import Replay
from rmstore.store.log.entries import LoggedFixes
from rmstore.store.maps.differences import Difference
from rmstore.store.maps.georeference import Georeference
from rmstore.store.maps.versions import MapVersion
from rmstore.store.models.loading import LoadedVersion
from rmstore.store.reading.queries import Rows
from rmstore.store.releases.activations import Activation
from rmstore.store.scenes.calibrations import SceneActivation
from rmstore.store.scenes.entries import LoggedSceneFixes
from rmstore.store.stations.removal import Removal
from rmstore.store.store import Store
from rmstore.store.tokens import Token

__all__ = [
    "Activation",
    "Difference",
    "Georeference",
    "LoadedVersion",
    "LoggedFixes",
    "LoggedSceneFixes",
    "MapVersion",
    "Removal",
    "Replay",
    "Rows",
    "SceneActivation",
    "Store",
    "Token",
    "Training",
]
