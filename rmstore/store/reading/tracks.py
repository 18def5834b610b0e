"""Reading a scene's stations and its fused and tracked fixes, for the service and the console."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from rmstore.store.maps.scenes import find_scene
from rmstore.store.names import clean_name
from rmstore.store.times import aware

Record = dict[str, Any]

# A live capture that was only fused came too late, so it does not say where the device is now.
_POSITIONS = """
    SELECT * FROM analytics.scene_fixes
    WHERE scene = :scene AND x_m IS NOT NULL AND NOT (is_live AND track_length = 0) {conditions}
    ORDER BY located_at DESC, time_s DESC, fix_id DESC LIMIT :limit
"""
_STATIONS = sa.text("""
    SELECT
        s.station, s.live_version, v.station_x_m, v.station_y_m, v.boresight_deg,
        heard.contributed, heard.disagreed
    FROM analytics.stations AS s
    LEFT JOIN analytics.map_versions AS v ON v.station = s.station AND v.version = s.live_version
    CROSS JOIN LATERAL (
        SELECT
            count(*) FILTER (WHERE role = 'contributed') AS contributed,
            count(*) FILTER (WHERE role = 'disagreed') AS disagreed
        FROM analytics.scene_fix_parts WHERE station = s.station AND fix_id = ANY(:fix_ids)
    ) AS heard
    WHERE s.scene = :scene ORDER BY s.station
""")


def latest_positions(
    connection: sa.Connection,
    scene: str,
    *,
    limit: int,
    device: str | None = None,
    since: datetime | None = None,
    until: datetime | None = None,
) -> list[Record]:
    """List the scene's fixes that say where a device was, newest first."""
    find_scene(connection, scene)
    values = {
        "device": None if device is None else clean_name("device", device),
        "since": since and aware(since),
        "until": until and aware(until),
    }
    tests = {"device": "device =", "since": "located_at >=", "until": "located_at <"}
    conditions = "".join(f" AND {tests[name]} :{name}" for name in values if values[name])
    query = sa.text(_POSITIONS.format(conditions=conditions))
    rows = connection.execute(
        query, {"scene": clean_name("scene", scene), "limit": limit, **values}
    )
    return [dict(row) for row in rows.mappings()]


def scene_stations(connection: sa.Connection, scene: str, fixes: Sequence[Record]) -> list[Record]:
    """List the scene's stations, with how many of these fixes each contributed to or disputed."""
    values = {"scene": clean_name("scene", scene), "fix_ids": [fix["fix_id"] for fix in fixes]}
    return [dict(row) for row in connection.execute(_STATIONS, values).mappings()]


def unbroken_tracks(newest_first: Sequence[Record]) -> list[list[Record]]:
    """Group tracked fixes by device, oldest first, and split them where a track began afresh."""
    by_device: dict[str, list[list[Record]]] = defaultdict(list)
    for fix in reversed(newest_first):
        if fix["track_length"]:
            tracks = by_device[fix["device"]]
            if not tracks or fix["track_length"] <= tracks[-1][-1]["track_length"]:
                tracks.append([])
            tracks[-1].append(fix)
    return [track for tracks in by_device.values() for track in tracks if len(track) > 1]
