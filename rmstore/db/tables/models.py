"""The tables of models and calibrations, and of the activations that make them live with a map."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, JSON, JSONB

from rmstore.db.tables.base import (
    authorship,
    check,
    identity,
    metadata,
    optional,
    reference,
    required,
)


def _by_port(name: str, kind: type[sa.types.TypeEngine[Any]], comment: str) -> sa.Column[Any]:
    return required(name, ARRAY(kind), comment, server_default="{}")


models = sa.Table(
    "models",
    metadata,
    identity(),
    reference("map_version_id", "map_versions", "The map it was fitted to.", index=True),
    required("method", sa.Text, "The localizer it belongs to."),
    required("sounder", JSONB, "The settings of the sounder that it was fitted for."),
    required("format_version", sa.Integer, "The number of the method's engine that it needs."),
    required("settings", JSON, "Fitted constants, kept as written."),
    optional("weights", sa.LargeBinary, "Fitted arrays as safetensors; NULL once pruned."),
    required("sha256", sa.Text, "Checksum of format version, settings and weights."),
    optional(
        "task_key",
        sa.Text,
        "Names the cluster task, so that a rerun stores no second model.",
        unique=True,
    ),
    *authorship(),
    sa.UniqueConstraint("id", "map_version_id"),
    comment="What one method learned for one map and sounder.",
)

calibrations = sa.Table(
    "calibrations",
    metadata,
    identity(),
    required("map_version_id", sa.Integer, "The model's map.", index=True),
    required("model_id", sa.Integer, "The model that was calibrated."),
    required("basis", sa.Text, "measured if any of its sets is measured, else simulated."),
    required("pointing_deg", sa.Double, "Fitted pointing error; added to the map's boresight."),
    required("delay_offset_s", sa.Double, "Fitted fixed delay; added to the map's delays."),
    required(
        "typical_error_m", sa.Double, "Only ranks methods: a geometric mean over all conditions."
    ),
    *authorship(),
    required(
        "tilt_deg",
        sa.Double,
        "Fitted tilt error; added to the panel's downtilt.",
        server_default="0",
    ),
    _by_port("port_order", sa.Integer, "Per antenna, the port it is wired to; empty if in order."),
    _by_port("port_gain_db", sa.Double, "Fitted gain per antenna; empty if none is needed."),
    _by_port("port_phase_deg", sa.Double, "Fitted phase per antenna; empty if none is needed."),
    _by_port("dead_ports", sa.Integer, "Ports that carry no signal, counted from 0."),
    check("one_phase_per_gain", "cardinality(port_gain_db) = cardinality(port_phase_deg)"),
    sa.UniqueConstraint("id", "map_version_id"),
    sa.ForeignKeyConstraint(["model_id", "map_version_id"], ["models.id", "models.map_version_id"]),
    check("basis", "basis IN ('simulated', 'measured')"),
    comment="One calibration of a model. STATION@V uses the newest per method and sounder.",
)

calibration_sets = sa.Table(
    "calibration_sets",
    metadata,
    reference("calibration_id", "calibrations", "The calibration it is part of.", primary_key=True),
    required("place", sa.Integer, "Its place within the calibration, from 0.", primary_key=True),
    required("basis", sa.Text, "Whether its fixes were simulated or measured."),
    required("snr_db", sa.Double, "The condition's SNR."),
    required("snapshots", sa.Integer, "The condition's snapshot count."),
    required("synchronized", sa.Boolean, "Whether the condition has a synchronized clock."),
    required("first_arrival_aligned", sa.Boolean, "Whether delay 0 was the first arrival."),
    required("score", ARRAY(sa.REAL), "Per held-out fix: error over the method's spread."),
    required("error_m", ARRAY(sa.REAL), "Per held-out fix: distance to the truth."),
    required("misfit", ARRAY(sa.REAL), "Per held-out fix: how badly the best cell fitted."),
    required(
        "clock_sigma_s",
        sa.Double,
        "The condition's clock error; 0 for the sounder's own.",
        server_default="0",
    ),
    check("basis", "basis IN ('simulated', 'measured')"),
    check("one_score_per_fix", "cardinality(score) = cardinality(error_m)"),
    comment="Every conformal score under one condition, so that any alpha can be answered.",
)

activations = sa.Table(
    "activations",
    metadata,
    identity(),
    required("station_id", sa.Integer, "The station whose live version changed."),
    required("step", sa.Integer, "Counted per station from 1. The highest is live."),
    required("map_version_id", sa.Integer, "The map that became live."),
    required("action", sa.Text, "promote or rollback."),
    optional("fallback_step", sa.Integer, "The step that a rollback from this one restores."),
    required("forced", sa.Boolean, "Whether the quality check was skipped."),
    required("evidence", sa.Text, "What the quality check found."),
    required("note", sa.Text, "Why, in the operator's words."),
    *authorship(),
    sa.UniqueConstraint("station_id", "step"),
    sa.UniqueConstraint("id", "map_version_id"),
    sa.ForeignKeyConstraint(
        ["map_version_id", "station_id"], ["map_versions.id", "map_versions.station_id"]
    ),
    sa.ForeignKeyConstraint(
        ["station_id", "fallback_step"], ["activations.station_id", "activations.step"]
    ),
    check("action", "action IN ('promote', 'rollback')"),
    check("falls_back_to_the_past", "step >= 1 AND fallback_step < step"),
    comment="Append-only history of what was live. Each row notifies rmstore_activations.",
)

activation_pins = sa.Table(
    "activation_pins",
    metadata,
    required("activation_id", sa.Integer, "The activation.", primary_key=True),
    required("calibration_id", sa.Integer, "A calibration, and so its model.", primary_key=True),
    required("map_version_id", sa.Integer, "The map that both belong to."),
    sa.ForeignKeyConstraint(
        ["activation_id", "map_version_id"], ["activations.id", "activations.map_version_id"]
    ),
    sa.ForeignKeyConstraint(
        ["calibration_id", "map_version_id"], ["calibrations.id", "calibrations.map_version_id"]
    ),
    comment="The models and calibrations that an activation made live.",
)
