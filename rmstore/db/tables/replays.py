"""The tables of replays, in which another version locates logged observations again."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY

from rmstore.db.tables.base import (
    Instant,
    authorship,
    check,
    identity,
    metadata,
    optional,
    reference,
    required,
)

replays = sa.Table(
    "replays",
    metadata,
    identity(),
    required("key", sa.Text, "Digest of what was asked, so that a rerun resumes.", unique=True),
    reference("map_version_id", "map_versions", "The map that locates again.", index=True),
    required("calibration_ids", ARRAY(sa.Integer), "The calibrations, and so models, it uses."),
    optional("method", sa.Text, "The method asked for; NULL for the default one."),
    optional("since", Instant, "Fixes logged from this time on."),
    optional("until", Instant, "Fixes logged before this time."),
    *authorship(),
    comment="One request to locate a station's kept observations again.",
)

# Because of the primary key, a task that runs twice writes its rows only once. No foreign key
# points at the log, since that would keep its partitions from being dropped.
replayed_fixes = sa.Table(
    "replayed_fixes",
    metadata,
    required("fix_id", sa.BigInteger, "The original fix.", primary_key=True),
    reference("replay_id", "replays", "The replay it is part of.", primary_key=True, index=True),
    required("located_at", Instant, "The original fix's time.", index=True),
    required("method", sa.Text, "The localizer that answered."),
    optional("x_m", sa.Double, "Estimated position; NULL if invalid."),
    optional("y_m", sa.Double, "Estimated position; NULL if invalid."),
    optional("radius_m", sa.Double, "Radius at the original's alpha; NULL if invalid."),
    required("status", sa.Text, "ok, no_signal, off_map or invalid."),
    check("status", "status IN ('ok', 'no_signal', 'off_map', 'invalid')"),
    comment="A replay's fix of one logged observation. It is deleted with the original fix.",
)

scene_replays = sa.Table(
    "scene_replays",
    metadata,
    identity(),
    required("key", sa.Text, "Digest of what was asked, so that a rerun resumes.", unique=True),
    reference("scene_id", "scenes", "The scene whose fixes it works out again."),
    required("map_version_ids", ARRAY(sa.Integer), "The maps that it uses, one per station."),
    required("calibration_ids", ARRAY(sa.Integer), "The calibrations, and so models, it uses."),
    optional("scene_calibration_id", sa.Integer, "The calibration that gives its radii, if any."),
    optional("since", Instant, "Fixes logged from this time on."),
    optional("until", Instant, "Fixes logged before this time."),
    *authorship(),
    comment="One request to fuse and track a scene's kept captures again.",
)

replayed_scene_fixes = sa.Table(
    "replayed_scene_fixes",
    metadata,
    required("fix_id", sa.BigInteger, "The original fix.", primary_key=True),
    reference(
        "replay_id", "scene_replays", "The replay it is part of.", primary_key=True, index=True
    ),
    required("located_at", Instant, "The original fix's time.", index=True),
    optional("x_m", sa.Double, "Estimated position; NULL if invalid."),
    optional("y_m", sa.Double, "Estimated position; NULL if invalid."),
    optional("radius_m", sa.Double, "Radius at the original's alpha; NULL if invalid."),
    required("status", sa.Text, "ok, no_signal, off_map or invalid."),
    check("status", "status IN ('ok', 'no_signal', 'off_map', 'invalid')"),
    comment="A replay's fused or tracked fix. It is deleted with the original fix.",
)
