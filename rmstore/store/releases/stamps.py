"""How a running service tells, in one cheap query, that what it has loaded may be out of date."""

from collections.abc import Collection
from dataclasses import dataclass

import sqlalchemy as sa

_STAMPS = sa.text("""
    SELECT
        s.name,
        (SELECT max(step) FROM rmstore.activations WHERE station_id = s.id) AS step,
        count(c.id) AS calibrations,
        count(v.pruned_at) AS pruned,
        (array_agg(v.version ORDER BY c.id DESC) FILTER (WHERE v.pruned_at IS NULL))[1]
            AS last_trained_version
    FROM rmstore.stations AS s
    JOIN rmstore.map_versions AS v ON v.station_id = s.id
    JOIN rmstore.calibrations AS c ON c.map_version_id = v.id
    WHERE s.name = ANY(:stations) GROUP BY s.id
""")


@dataclass(frozen=True)
class Stamp:
    """It changes whenever a station's releases or models do."""

    step: int | None
    calibrations: int
    pruned: int
    last_trained_version: int | None  # The likeliest to be promoted next.


def read_stamps(connection: sa.Connection, stations: Collection[str]) -> dict[str, Stamp]:
    """By station. One that has never been trained has none."""
    rows = connection.execute(_STAMPS, {"stations": list(stations)})
    return {name: Stamp(*values) for name, *values in rows}
