"""The queries behind the listing commands. They read only views, so an analyst can run them."""

import shlex
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from rmstore.db import Database
from rmstore.errors import ConflictError, NotFoundError
from rmstore.store.log.entries import aware
from rmstore.store.names import Ref, clean_name
from rmstore.store.reading.queries import Rows, run_query

VIEWS = """
    SELECT v.relname AS view, a.attname AS column, format_type(a.atttypid, NULL) AS type,
        col_description(v.oid, a.attnum) AS comment
    FROM pg_class AS v JOIN pg_attribute AS a ON a.attrelid = v.oid
    WHERE v.relnamespace = 'analytics'::regnamespace AND v.relkind = 'v' AND a.attnum > 0
    ORDER BY v.relname, a.attnum
"""

_LISTINGS = {
    "stations": ("scene, station, versions, live_version, live_since", "scene, station"),
    "map_versions": (
        "scene, station, version, cells, is_live, is_trained, pruned_at IS NOT NULL AS is_pruned, "
        "source_name, created_at, created_by, note",
        "station, version",
    ),
    "models": (
        "station, version, calibration_id, method, sounder->>'kind' AS kind, "
        "(sounder->>'antennas')::integer AS antennas, "
        "(sounder->>'bandwidth_hz')::numeric::bigint AS bandwidth_hz, "
        "basis, median_m, p90_m, at_condition, typical_error_m, pointing_deg, delay_offset_s, "
        "is_live, created_at",
        "station, version, calibration_id",
    ),
    "history": (
        "station, step, action, version, live_from, live_until, created_by, forced, note, evidence",
        "station, step",
    ),
}


def listing(database: Database, view: str, ref: str | None = None) -> Rows:
    """One of the listings, for all stations or for `STATION` or `STATION@V`."""
    columns, order = _LISTINGS[view]
    where, parameters = _where(_of(database, ref))
    return run_query(database, f"SELECT {columns} FROM {view} {where} ORDER BY {order}", parameters)


def fixes_query(
    database: Database,
    ref: str | None,
    columns: Sequence[str],
    *,
    device: str | None = None,
    since: datetime | None = None,
    until: datetime | None = None,
    limit: int | None = None,
) -> tuple[str, list[Any]]:
    """The query for logged fixes, newest first, and its parameters."""
    where, parameters = _where(
        _of(database, ref)
        | {
            "device = %s": None if device is None else clean_name("device", device),
            "located_at >= %s": since and aware(since),
            "located_at < %s": until and aware(until),
        }
    )
    query = f"SELECT {', '.join(columns)} FROM fixes {where} ORDER BY fix_id DESC LIMIT %s"
    return query, [*parameters, limit]


def require_georeference(database: Database, ref: str | None) -> None:
    """Refuses if the station's scene is not placed on the globe; with no station, if none is."""
    where, parameters = _where({"station = %s": _of(database, ref).get("station = %s")})
    query = f"SELECT scene, num_nonnulls(crs, origin_latitude_deg) > 0 FROM stations {where}"
    placed = dict(run_query(database, query, parameters).rows)
    if placed and not any(placed.values()):
        scene = min(placed)
        raise ConflictError(
            f"Scene {scene!r} is not placed on the globe, as GeoJSON needs. "
            f"Run `rmstore georeference {shlex.quote(scene)}` with --crs or --origin."
        )


def _of(database: Database, ref: str | None) -> dict[str, Any]:
    if ref is None:
        return {}
    wanted = Ref.parse(ref)
    conditions = {"station = %s": wanted.station, "version = %s": wanted.version}
    where, parameters = _where(conditions)
    if not run_query(database, f"SELECT 1 FROM map_versions {where} LIMIT 1", parameters).rows:
        raise NotFoundError(f"There is no {str(wanted)!r}. `rmstore versions` lists what there is.")
    return conditions


def _where(conditions: dict[str, Any]) -> tuple[str, list[Any]]:
    given = {condition: value for condition, value in conditions.items() if value is not None}
    return "WHERE " + " AND ".join(["true", *given]), list(given.values())
