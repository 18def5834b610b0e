"""A scene's calibrations, its log of fused and tracked fixes, and its devices' beliefs."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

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

scene_calibrations = sa.Table(
    "scene_calibrations",
    metadata,
    identity(),
    reference("scene_id", "scenes", "The scene whose radii it calibrates."),
    optional("replaced_id", sa.Integer, "The calibration that a rollback of this one restores."),
    required("basis", sa.Text, "measured if any of its sets is measured, else simulated."),
    required("format_version", sa.Integer, "The number of the filter whose scores it holds."),
    required("clock", JSONB, "How devices' clocks drift and jump."),
    required("sets", JSONB, "The situation, basis and number of devices of each set of scores."),
    required("scores", sa.LargeBinary, "The sets' scores and errors, as safetensors."),
    check("basis", "basis IN ('simulated', 'measured')"),
    comment="One calibration of a scene's fused and tracked radii.",
)

scene_calibration_stations = sa.Table(
    "scene_calibration_stations",
    metadata,
    reference("scene_calibration_id", "scene_calibrations", "The calibration.", primary_key=True),
    reference("station_id", "stations", "A station that it was made for.", primary_key=True),
    reference("map_version_id", "map_versions", "That station's live version at the time."),
    required("calibration_ids", ARRAY(sa.Integer), "Its live likelihood models for CSI."),
    optional("delay_offset_s", sa.Double, "Its delay against the others; NULL if not fitted."),
    optional("delay_sigma_s", sa.Double, "How well that delay is known."),
    comment="The versions and models that a scene's calibration was made for.",
)

scene_activations = sa.Table(
    "scene_activations",
    metadata,
    reference("scene_id", "scenes", "The scene.", primary_key=True),
    required("step", sa.Integer, "Counted per scene from 1.", primary_key=True),
    required("action", sa.Text, "train, calibrate or rollback."),
    reference("scene_calibration_id", "scene_calibrations", "The calibration put in force."),
    required("note", sa.Text, "Why, in the operator's words."),
    *authorship(),
    check("action", "action IN ('train', 'calibrate', 'rollback')"),
    comment="Append-only history of scenes' calibrations. A scene's last step is in force.",
)

scene_fixes = sa.Table(
    "scene_fixes",
    metadata,
    required(
        "fix_id",
        sa.BigInteger,
        "The fix's number. No fix of a single station has the same.",
        primary_key=True,
        autoincrement=False,
    ),
    required("located_at", Instant, "When it was logged, by the database.", primary_key=True),
    reference("scene_id", "scenes", "The scene that its stations were in."),
    optional("scene_calibration_id", sa.Integer, "The calibration that gave the radius, if any."),
    required("kind", sa.Text, "fused, tracked or smoothed."),
    optional("device", sa.Text, "The caller's name for what was located."),
    optional("time_s", sa.Double, "When it was captured, in seconds from the caller's origin."),
    required("is_live", sa.Boolean, "Whether it was asked for as part of a live track."),
    optional("x_m", sa.Double, "Estimated position; NULL if invalid."),
    optional("y_m", sa.Double, "Estimated position; NULL if invalid."),
    optional("radius_m", sa.Double, "The circle's radius. If it is infinite, reason says why."),
    required("alpha", sa.Double, "The share of circles that may miss the true position."),
    required("status", sa.Text, "ok, no_signal, off_map or invalid."),
    required("basis", sa.Text, "Whether the radius rests on simulated or measured data."),
    optional("clock_bias_s", sa.Double, "The device's clock bias; NULL if unsynchronized."),
    optional("velocity_x_m_s", sa.Double, "Estimated velocity; NULL for a fused fix."),
    optional("velocity_y_m_s", sa.Double, "Estimated velocity; NULL for a fused fix."),
    required("track_length", sa.Integer, "Captures since the track started; 0 for a fused fix."),
    optional("latitude_deg", sa.Double, "WGS 84, if the scene is georeferenced."),
    optional("longitude_deg", sa.Double, "WGS 84, if the scene is georeferenced."),
    optional("true_x_m", sa.Double, "The true position, if reported."),
    optional("true_y_m", sa.Double, "The true position, if reported."),
    optional("reason", sa.Text, "Why it is invalid, has an infinite radius, or is not tracked."),
    check("kind", "kind IN ('fused', 'tracked', 'smoothed')"),
    check("status", "status IN ('ok', 'no_signal', 'off_map', 'invalid')"),
    check("whole_truth", "(true_x_m IS NULL) = (true_y_m IS NULL)"),
    sa.Index(None, "scene_id", "located_at"),
    sa.Index(None, "device", "located_at", postgresql_where=sa.text("device IS NOT NULL")),
    postgresql_partition_by="RANGE (located_at)",
    comment="Every fused or tracked fix that was answered, partitioned by UTC month.",
)

# There is no foreign key to scene_fixes, since it would keep whole months from being dropped.
scene_fix_parts = sa.Table(
    "scene_fix_parts",
    metadata,
    required("fix_id", sa.BigInteger, "The fused or tracked fix.", primary_key=True),
    required("located_at", Instant, "When that fix was logged.", primary_key=True),
    required("place", sa.Integer, "Its place among the fix's parts, from 0.", primary_key=True),
    reference("station_id", "stations", "The station that captured.", index=True),
    reference("map_version_id", "map_versions", "The map that answered."),
    reference("calibration_id", "calibrations", "The station's model. Joins to analytics.models."),
    required("role", sa.Text, "contributed, disagreed, silent or invalid."),
    optional("agreement", sa.Double, "The probability that it saw the device where the fix is."),
    optional("snr_db", sa.Double, "The capture's estimated SNR; NULL if invalid."),
    required("station_sigma_s", sa.Double, "The station's timing error, as the caller gave it."),
    optional("observation", sa.LargeBinary, "The capture as safetensors, if it was kept."),
    check("role", "role IN ('contributed', 'disagreed', 'silent', 'invalid')"),
    postgresql_partition_by="RANGE (located_at)",
    comment="What each station's capture did to a fused or tracked fix.",
)

beliefs = sa.Table(
    "beliefs",
    metadata,
    required("device", sa.Text, "The caller's name for the device.", primary_key=True),
    reference("scene_id", "scenes", "The frame of the belief.", primary_key=True),
    required("fix_id", sa.BigInteger, "The last fix of the request that wrote it."),
    required("located_at", Instant, "When that fix was logged."),
    required("belief", sa.LargeBinary, "The filter's hypotheses, as safetensors."),
    comment="Where each live track stands. A row changes in the transaction that logs its fix.",
)
