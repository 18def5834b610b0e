"""Reading back the observations that a station kept, and whose true positions are known."""

from datetime import datetime

import numpy as np
import sqlalchemy as sa

from localizer.radio.observations import Observations
from rmstore.store.log.kept_observations import unpack_observations

# A capture that was located twice is logged twice, and must still count once.
_LABELLED = sa.text("""
    WITH kept AS (
        SELECT fix_id, located_at, device, observation, true_x_m, true_y_m
        FROM rmstore.fixes WHERE station_id = :station_id AND status IN ('ok', 'off_map')
        UNION ALL
        SELECT fix_id, located_at, f.device, p.observation, f.true_x_m, f.true_y_m
        FROM rmstore.scene_fixes AS f JOIN rmstore.scene_fix_parts AS p USING (fix_id, located_at)
        WHERE p.station_id = :station_id AND p.role IN ('contributed', 'disagreed')
    ), newest AS (
        SELECT * FROM kept
        WHERE observation IS NOT NULL AND true_x_m IS NOT NULL
            AND located_at >= coalesce(CAST(:since AS timestamptz), '-infinity')
            AND located_at < coalesce(CAST(:until AS timestamptz), 'infinity')
        ORDER BY fix_id DESC LIMIT :newest
    )
    SELECT observation, true_x_m, true_y_m
    FROM (
        SELECT DISTINCT ON (sha256(observation)) * FROM newest
        ORDER BY sha256(observation), fix_id DESC
    ) AS once
    ORDER BY device, fix_id
""")


def read_labelled(
    connection: sa.Connection,
    station_id: int,
    *,
    since: datetime | None = None,
    until: datetime | None = None,
    newest: int | None = None,
) -> list[Observations]:
    """Read those with a signal, also from fused and tracked fixes, each device's in their order."""
    asked = {"station_id": station_id, "since": since, "until": until, "newest": newest}
    rows = connection.execute(_LABELLED, asked).all()
    xy_m = np.array([row[1:] for row in rows])
    return [
        batch.with_values(x_m=xy_m[places, 0], y_m=xy_m[places, 1])
        for places, batch in unpack_observations(row.observation for row in rows)
    ]
