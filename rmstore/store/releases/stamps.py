"""How a running service tells, in one cheap query, that what it has loaded may be out of date."""

from collections.abc import Collection
from dataclasses import dataclass

import sqlalchemy as sa

_STAMPS = sa.text("""
    SELECT
        s.name, s.id, s.scene_id,
        (SELECT max(step) FROM rmstore.activations WHERE station_id = s.id) AS step,
        count(c.id) AS calibrations,
        count(v.pruned_at) AS pruned,
        (array_agg(v.version ORDER BY c.id DESC) FILTER (WHERE v.pruned_at IS NULL))[1]
            AS last_trained_version
    FROM rmstore.stations AS s
    JOIN rmstore.map_versions AS v ON v.station_id = s.id
    JOIN rmstore.calibrations AS c ON c.map_version_id = v.id
    WHERE s.name = ANY(:stations) AND s.removed_at IS NULL GROUP BY s.id
""")


@dataclass(frozen=True)
class Stamp:
    """A summary that changes whenever a station's releases, models or scene do."""

    station_id: int
    scene_id: int
    step: int | None
    calibrations: int
    pruned: int
    last_trained_version: int | None  # The version most likely to be promoted next.


def read_stamps(connection: sa.Connection, stations: Collection[str]) -> dict[str, Stamp]:
    """Return the stations' stamps by name. A station that was never trained has none."""
    rows = connection.execute(_STAMPS, {"stations": list(stations)})
    return {name: Stamp(*values) for name, *values in rows}
