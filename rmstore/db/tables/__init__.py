"""The tables of the current schema.

Views, triggers and grants exist only in the migrations. A test checks that the migrations make
exactly these tables.
"""

from rmstore.db.tables.base import metadata
from rmstore.db.tables.evaluations import evaluation_results, evaluations
from rmstore.db.tables.fusion import (
    beliefs,
    scene_activations,
    scene_calibration_stations,
    scene_calibrations,
    scene_fix_parts,
    scene_fixes,
)
from rmstore.db.tables.log import fixes, idempotency_keys
from rmstore.db.tables.maps import (
    atoms,
    cells,
    learnings,
    map_arrays,
    map_versions,
    scenes,
    station_changes,
    stations,
)
from rmstore.db.tables.models import (
    activation_pins,
    activations,
    calibration_sets,
    calibrations,
    models,
)
from rmstore.db.tables.replays import replayed_fixes, replayed_scene_fixes, replays, scene_replays
from rmstore.db.tables.tokens import api_tokens

__all__ = [
    "activation_pins",
    "activations",
    "api_tokens",
    "atoms",
    "beliefs",
    "calibration_sets",
    "calibrations",
    "cells",
    "evaluation_results",
    "evaluations",
    "fixes",
    "idempotency_keys",
    "learnings",
    "map_arrays",
    "map_versions",
    "metadata",
    "models",
    "replayed_fixes",
    "replayed_scene_fixes",
    "replays",
    "scene_activations",
    "scene_calibration_stations",
    "scene_calibrations",
    "scene_fix_parts",
    "scene_fixes",
    "scene_replays",
    "scenes",
    "station_changes",
    "stations",
]
