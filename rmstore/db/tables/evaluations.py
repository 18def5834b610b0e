"""Evaluations of a map version, with one result per method and condition."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSONB

from rmstore.db.tables.base import (
    authorship,
    check,
    identity,
    metadata,
    optional,
    reference,
    required,
)

evaluations = sa.Table(
    "evaluations",
    metadata,
    identity(),
    reference("map_version_id", "map_versions", "The map that was evaluated.", index=True),
    required("source", sa.Text, "Where the queries came from: survey (held out) or captures."),
    optional("captures_name", sa.Text, "The file of labelled captures."),
    required("sounder", JSONB, "The sounder's settings."),
    required("seed", sa.BigInteger, "The random seed, with which the evaluation can be repeated."),
    required("alpha", sa.Double, "The miss rate that radii were asked for."),
    required("map_cells", sa.Integer, "Cells that queries were matched against."),
    required("baseline", sa.Text, "The method that gains are measured from."),
    *authorship(),
    check("source", "source IN ('survey', 'captures')"),
    check("alpha", "alpha > 0 AND alpha < 1"),
    comment="One run of rmstore evaluate.",
)

evaluation_results = sa.Table(
    "evaluation_results",
    metadata,
    reference("evaluation_id", "evaluations", "The run it is part of.", primary_key=True),
    required("method", sa.Text, "The localizer or baseline.", primary_key=True),
    required("snr_db", sa.Double, "The condition's SNR.", primary_key=True),
    required("snapshots", sa.Integer, "The condition's snapshot count.", primary_key=True),
    required("synchronized", sa.Boolean, "Whether the clock was synchronized.", primary_key=True),
    required("queries", sa.Integer, "Observations located."),
    required("median_m", sa.Double, "Median error."),
    required("p90_m", sa.Double, "90th percentile of the error."),
    required("hit_rate", sa.Double, "Share of errors within 1.5 m."),
    required("coverage", sa.Double, "Share of circles that held the truth."),
    required("radius_m", sa.Double, "Median radius; may be infinite."),
    required("flagged", sa.Double, "Share of fixes whose status is not ok."),
    required("time_per_fix_s", sa.Double, "Processor time per fix."),
    required("median_gain_m", sa.Double, "The baseline's median error minus this method's."),
    required("median_gain_low_m", sa.Double, "Low end of its 95 % paired-bootstrap interval."),
    required("median_gain_high_m", sa.Double, "High end of that interval."),
    required("p90_gain_m", sa.Double, "The baseline's p90 minus this method's."),
    required("p90_gain_low_m", sa.Double, "Low end of its 95 % paired-bootstrap interval."),
    required("p90_gain_high_m", sa.Double, "High end of that interval."),
    required(
        "clock_sigma_s",
        sa.Double,
        "The condition's clock error; 0 for the sounder's own.",
        server_default="0",
        primary_key=True,
    ),
    optional(
        "bound_m",
        sa.Double,
        "Median over the queries of the Cramér-Rao bound on RMS error; may be infinite or NULL.",
    ),
    optional("bound_p90_m", sa.Double, "90th percentile of the same bounds."),
    comment="How one method did under one condition.",
)
