"""The tables of scenes, stations and map versions, and of a version's cells, atoms and arrays."""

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

scenes = sa.Table(
    "scenes",
    metadata,
    identity(),
    required("name", sa.Text, "The scene's name.", unique=True),
    optional("crs", sa.Text, "The projected CRS whose easting and northing are x and y."),
    optional("origin_latitude_deg", sa.Double, "WGS 84 latitude of (0, 0); x is east, y north."),
    optional("origin_longitude_deg", sa.Double, "WGS 84 longitude of (0, 0)."),
    check("named", "name <> ''"),
    check("one_georeference", "crs IS NULL OR origin_latitude_deg IS NULL"),
    check("whole_origin", "(origin_latitude_deg IS NULL) = (origin_longitude_deg IS NULL)"),
    check("origin_on_globe", "abs(origin_latitude_deg) <= 90 AND abs(origin_longitude_deg) <= 180"),
    comment="A coordinate frame that stations share.",
)

stations = sa.Table(
    "stations",
    metadata,
    identity(),
    reference("scene_id", "scenes", "The frame of its positions.", index=True),
    required("name", sa.Text, "The station's name, unique across scenes.", unique=True),
    optional(
        "removed_at", Instant, "When it was removed. The row stays for the history and the log."
    ),
    check("named", "name <> '' AND name !~ '@[0-9]+$'"),
    comment="A base station with one antenna array.",
)

station_changes = sa.Table(
    "station_changes",
    metadata,
    identity(),
    reference("station_id", "stations", "The station that changed."),
    required("action", sa.Text, "rename, move or remove."),
    required("old_name", sa.Text, "Its name before the change."),
    required("new_name", sa.Text, "Its name after the change."),
    required("old_scene", sa.Text, "Its scene before the change."),
    required("new_scene", sa.Text, "Its scene after the change."),
    required("deleted_fixes", sa.BigInteger, "How many fixes a removal deleted."),
    required("note", sa.Text, "Why, in the operator's words."),
    *authorship(),
    check("action", "action IN ('rename', 'move', 'remove')"),
    comment="Append-only history of renamed, moved and removed stations.",
)

map_versions = sa.Table(
    "map_versions",
    metadata,
    identity(),
    reference("station_id", "stations", "The station that was surveyed."),
    required("version", sa.Integer, "Counted per station from 1."),
    required("cells", sa.Integer, "Number of cells."),
    required("atoms", sa.BigInteger, "Number of merged atoms."),
    required("rays", sa.BigInteger, "Number of raw rays."),
    required("boresight_deg", sa.Double, "Azimuth that the array faces, from +x towards +y."),
    optional("station_x_m", sa.Double, "The station's x, where known."),
    optional("station_y_m", sa.Double, "The station's y, where known."),
    optional("station_z_m", sa.Double, "The station's height, where known."),
    optional("carrier_hz", sa.Double, "Carrier frequency, where known."),
    required("settings", JSONB, "The settings with which rays were merged into atoms."),
    optional("source_name", sa.Text, "The survey file's name."),
    optional("source_format", sa.Text, "The survey file's format."),
    optional("source_sha256", sa.Text, "The survey file's SHA-256, in hexadecimal.", index=True),
    required("note", sa.Text, "Free text from whoever ingested it."),
    *authorship(),
    optional("pruned_at", Instant, "When its bulk data was freed; the one column that may change."),
    sa.UniqueConstraint("station_id", "version"),
    sa.UniqueConstraint("id", "station_id"),
    check("counts", "version >= 1 AND cells >= 1 AND atoms >= cells AND rays >= atoms"),
    comment="One immutable radio map of a station.",
)

learnings = sa.Table(
    "learnings",
    metadata,
    required("map_version_id", sa.Integer, "The learned version.", primary_key=True),
    required("station_id", sa.Integer, "The station of both versions."),
    required("parent_id", sa.Integer, "The version that it was learned from."),
    required("positions", sa.Integer, "Number of positions that it and its parents learned from."),
    required("captures", sa.Integer, "Number of captures that were heard and learned from."),
    required("position_sigma_m", sa.Double, "The stated error of their labels, along each axis."),
    required("before_m", ARRAY(sa.REAL), "Errors of held-out captures on the calibrated parent."),
    required("after_m", ARRAY(sa.REAL), "Errors of the same captures on the learned version."),
    *(
        sa.ForeignKeyConstraint(
            [name, "station_id"], ["map_versions.id", "map_versions.station_id"]
        )
        for name in ("map_version_id", "parent_id")
    ),
    check("paired", "cardinality(before_m) = cardinality(after_m)"),
    check("after_parent", "parent_id < map_version_id"),
    comment="How a version was made from another one and a drive test.",
)

# Cells and atoms have no foreign key to their version, since it would run one query per row. A
# trigger checks the same once per statement.
cells = sa.Table(
    "cells",
    metadata,
    required("map_version_id", sa.Integer, "The map it belongs to.", primary_key=True),
    required("cell", sa.Integer, "Counted from 0 in the order of x, y, z.", primary_key=True),
    required("x_m", sa.Double, "Position in the scene's frame."),
    required("y_m", sa.Double, "Position in the scene's frame."),
    optional("z_m", sa.Double, "Height, where the survey gives one."),
    required("first_arrival_s", sa.Double, "Earliest ray within 30 dB of the strongest, absolute."),
    required("gain_db", sa.REAL, "Path gain of the strongest raw ray."),
    check("causal", "first_arrival_s >= 0"),
    comment="A surveyed position that the station reaches.",
)

atoms = sa.Table(
    "atoms",
    metadata,
    required("map_version_id", sa.Integer, "The map it belongs to.", primary_key=True),
    required("cell", sa.Integer, "The cell it belongs to.", primary_key=True),
    required("atom", sa.Integer, "Counted per cell from 0, strongest first.", primary_key=True),
    required("delay_s", sa.REAL, "Delay after the cell's first arrival."),
    required("u", sa.REAL, "Direction cosine along the array."),
    required("power", sa.REAL, "Linear power; a cell's strongest atom has 1."),
    check("in_range", "power BETWEEN 0 AND 1 AND u BETWEEN -1 AND 1"),
    comment="Rays that the sounder cannot tell apart, merged.",
)

map_arrays = sa.Table(
    "map_arrays",
    metadata,
    reference("map_version_id", "map_versions", "The map it belongs to.", primary_key=True),
    required("name", sa.Text, "Which array, such as rays.delay_s.", primary_key=True),
    required("start", sa.BigInteger, "Where in the array this part begins.", primary_key=True),
    required("data", sa.LargeBinary, "Little-endian values, uncompressed."),
    comment="A map's raw rays, and its cells and atoms once more, packed for loading.",
)
