"""The fix log, partitioned by UTC month, and the keys that keep a retry from being logged twice."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY

from rmstore.db.tables.base import Instant, check, metadata, optional, required

fix_ids = sa.Sequence("fix_ids", metadata=metadata)

# The true position and the observation are columns of this table, so that they expire and are
# erased together with their fix.
fixes = sa.Table(
    "fixes",
    metadata,
    required(
        "fix_id",
        sa.BigInteger,
        "The fix's number, from the sequence fix_ids.",
        primary_key=True,
        autoincrement=False,
    ),
    required("located_at", Instant, "When it was logged, by the database.", primary_key=True),
    optional("captured_at", Instant, "When it was observed, as the caller said."),
    required("station_id", sa.Integer, "The station that observed."),
    required("map_version_id", sa.Integer, "The map that answered."),
    required("calibration_id", sa.Integer, "The calibration, and so the model, that answered."),
    optional("cell", sa.Integer, "The best cell; NULL if invalid."),
    optional("x_m", sa.Double, "Estimated position; NULL if invalid."),
    optional("y_m", sa.Double, "Estimated position; NULL if invalid."),
    optional("radius_m", sa.Double, "The circle's radius. If it is infinite, reason says why."),
    required("alpha", sa.Double, "The circle misses the truth at most this often."),
    optional("score", sa.Double, "The best cell's score; higher is better."),
    optional("snr_db", sa.Double, "The SNR, as given or else estimated."),
    required(
        "latency_s", sa.Double, "Time spent locating. A batch's time is divided among its fixes."
    ),
    required("snapshots", sa.Integer, "Snapshots in the observation."),
    required("synchronized", sa.Boolean, "Whether the observation had a trigger time."),
    required("status", sa.Text, "ok, no_signal, off_map or invalid."),
    required("method", sa.Text, "The localizer that answered."),
    required("basis", sa.Text, "Whether the radius rests on simulated or measured data."),
    optional("device", sa.Text, "The caller's name for what was located."),
    optional("latitude_deg", sa.Double, "WGS 84, if the scene is georeferenced."),
    optional("longitude_deg", sa.Double, "WGS 84, if the scene is georeferenced."),
    optional("true_x_m", sa.Double, "The true position, if reported."),
    optional("true_y_m", sa.Double, "The true position, if reported."),
    optional("observation", sa.LargeBinary, "The observation as safetensors, if it was kept."),
    optional("reason", sa.Text, "Why the fix is invalid, or why its radius is infinite."),
    sa.ForeignKeyConstraint(
        ["map_version_id", "station_id"], ["map_versions.id", "map_versions.station_id"]
    ),
    sa.ForeignKeyConstraint(
        ["calibration_id", "map_version_id"], ["calibrations.id", "calibrations.map_version_id"]
    ),
    check("status", "status IN ('ok', 'no_signal', 'off_map', 'invalid')"),
    check("basis", "basis IN ('simulated', 'measured')"),
    check("alpha", "alpha > 0 AND alpha < 1"),
    check("located_unless_invalid", "status = 'invalid' OR num_nulls(x_m, y_m, radius_m) = 0"),
    check("whole_truth", "(true_x_m IS NULL) = (true_y_m IS NULL)"),
    sa.Index(None, "station_id", "located_at"),
    sa.Index(None, "device", "located_at", postgresql_where=sa.text("device IS NOT NULL")),
    sa.Index(None, "station_id", "fix_id", postgresql_where=sa.text("observation IS NOT NULL")),
    postgresql_partition_by="RANGE (located_at)",
    comment="Every fix that was answered. A month without a partition waits in fixes_default.",
)

# The keys have a table of their own. A unique key on the partitioned log would have to include
# located_at, and a retry has another time than the first attempt.
idempotency_keys = sa.Table(
    "idempotency_keys",
    metadata,
    required("key", sa.Text, "The caller's name for one request.", primary_key=True),
    required("request_sha256", sa.Text, "Tells a retry from another request under the same key."),
    required("located_at", Instant, "The time of its fixes.", index=True),
    required("fix_ids", ARRAY(sa.BigInteger), "Its fixes, in order."),
    comment="Requests that have been logged. A key is kept as long as its fixes.",
)
