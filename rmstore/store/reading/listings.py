"""The queries behind the listing commands. They read only views, so an analyst can run them."""

import shlex
import warnings
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from rmstore.db import Database
from rmstore.errors import ConflictError, NotFoundError
from rmstore.store.models.model_storage import known_part_of_sounder
from rmstore.store.names import Ref, clean_name, station_name
from rmstore.store.reading.drift import drift_reasons
from rmstore.store.reading.queries import Rows, run_query
from rmstore.store.times import aware

VIEWS = """
    SELECT v.relname AS view, a.attname AS column, format_type(a.atttypid, NULL) AS type,
        col_description(v.oid, a.attnum) AS comment
    FROM pg_class AS v JOIN pg_attribute AS a ON a.attrelid = v.oid
    WHERE v.relnamespace = 'analytics'::regnamespace AND v.relkind = 'v' AND a.attnum > 0
    ORDER BY v.relname, a.attnum
"""

# A removed station has left map_versions, but its history, models and fixes can still be listed.
_KNOWN_VERSIONS = """
    SELECT station, version FROM map_versions UNION ALL SELECT station, version FROM models
    UNION ALL SELECT station, NULL FROM station_changes
"""
_LISTINGS = {
    "stations": ("scene, station, versions, live_version, live_since", "scene, station"),
    "map_versions": (
        "scene, station, version, cells, is_live, is_trained, pruned_at IS NOT NULL AS is_pruned, "
        "source_name, created_at, created_by, note, parent_version",
        "station, version",
    ),
    "models": (
        "station, version, calibration_id, method, sounder->>'kind' AS kind, "
        "(sounder->>'antennas')::integer AS antennas, "
        "(sounder->>'bandwidth_hz')::numeric::bigint AS bandwidth_hz, "
        "basis, median_m, p90_m, at_condition, typical_error_m, pointing_deg, delay_offset_s, "
        "is_live, created_at, engine, tilt_deg, sounder AS panel",
        "station, version, calibration_id",
    ),
    "history": (
        "station, step, action, version, live_from, live_until, created_by, forced, note, evidence",
        "station, step",
    ),
    "station_changes": (
        "created_at, action, old_name, new_name, old_scene, new_scene, deleted_fixes, created_by, "
        "note",
        "created_at",
    ),
}


_DRIFT_LIMIT_S = 5.0


def listing(
    database: Database, view: str, ref: str | None = None, *, live_at: datetime | None = None
) -> Rows:
    """List a view's rows, for all stations or for `STATION` or `STATION@V`.

    For the history, `live_at` keeps only the releases that were live at that time.
    """
    if view == "station_changes" and ref is not None:
        ref = station_name(ref)
    columns, order = _LISTINGS[view]
    was_live = {"tstzrange(live_from, live_until) @> %s": live_at and aware(live_at)}
    where, parameters = _where(_ref_conditions(database, ref) | was_live)
    return run_query(database, f"SELECT {columns} FROM {view} {where} ORDER BY {order}", parameters)


def model_listing(database: Database, ref: str | None) -> Rows:
    """List the models. The last column describes the panel, if the sounder has one."""
    found = listing(database, "models", ref)
    panels = [known_part_of_sounder(row[-1]).panel for row in found.rows]
    rows = [
        (*row[:-1], None if panel is None else str(panel))
        for row, panel in zip(found.rows, panels, strict=True)
    ]
    return Rows(found.columns, rows)


def scene_history(database: Database, scene: str, at: datetime | None) -> Rows:
    """List the steps of a scene's calibration. With `at`, only the one in force at that time."""
    scene = clean_name("scene", scene)
    in_force = {"tstzrange(live_from, live_until) @> %s": at and aware(at)}
    where, parameters = _where({"scene = %s": scene} | in_force)
    found = run_query(database, f"SELECT * FROM scene_history {where} ORDER BY step", parameters)
    known = "SELECT 1 FROM stations WHERE scene = %s"
    if not found.rows and not run_query(database, known, [scene]).rows:
        raise NotFoundError(f"There is no scene {scene!r}. `rmstore stations` lists them.")
    return found


def stations_with_drift(database: Database) -> Rows:
    """List the stations, each with whether it is drifting and why."""
    stations = listing(database, "stations")
    reasons = drift_reasons(database, _DRIFT_LIMIT_S)
    if reasons is None:
        warnings.warn(
            f"The log is too large to judge drift within {_DRIFT_LIMIT_S:g} s, so it is left out. "
            'To wait for it, run: rmstore sql "SELECT * FROM drift"',
            stacklevel=3,
        )
    rows = []
    for station in stations.records():
        reason = (reasons or {}).get(station["station"])
        rows.append((*station.values(), None if reasons is None else bool(reason), reason))
    return Rows([*stations.columns, "is_drifting", "drift_reason"], rows)


def fixes_query(
    database: Database,
    ref: str | None,
    columns: Sequence[str],
    *,
    device: str | None = None,
    since: datetime | None = None,
    until: datetime | None = None,
    captured_since: datetime | None = None,
    captured_until: datetime | None = None,
    limit: int | None = None,
) -> tuple[str, list[Any]]:
    """Build the query for logged fixes, newest first. Returns it with its parameters."""
    where, parameters = _where(
        _ref_conditions(database, ref)
        | {
            "device = %s": None if device is None else clean_name("device", device),
            "located_at >= %s": since and aware(since),
            "located_at < %s": until and aware(until),
            "captured_at >= %s": captured_since and aware(captured_since),
            "captured_at < %s": captured_until and aware(captured_until),
        }
    )
    query = f"SELECT {', '.join(columns)} FROM fixes {where} ORDER BY fix_id DESC LIMIT %s"
    return query, [*parameters, limit]


def require_georeference(database: Database, ref: str | None) -> None:
    """Refuse if the station's scene is not on the globe. Without a station, if no scene is."""
    where, parameters = _where({"station = %s": _ref_conditions(database, ref).get("station = %s")})
    query = f"SELECT scene, num_nonnulls(crs, origin_latitude_deg) > 0 FROM stations {where}"
    placed = dict(run_query(database, query, parameters).rows)
    if placed and not any(placed.values()):
        scene = min(placed)
        raise ConflictError(
            f"Scene {scene!r} is not placed on the globe, as GeoJSON needs. "
            f"Run `rmstore georeference {shlex.quote(scene)}` with --crs or --origin."
        )


def _ref_conditions(database: Database, ref: str | None) -> dict[str, Any]:
    if ref is None:
        return {}
    wanted = Ref.parse(ref)
    conditions = {"station = %s": wanted.station, "version = %s": wanted.version}
    where, parameters = _where(conditions)
    known = f"SELECT 1 FROM ({_KNOWN_VERSIONS}) AS known {where} LIMIT 1"
    if not run_query(database, known, parameters).rows:
        raise NotFoundError(
            f"There is no station or version {str(wanted)!r}. `rmstore versions` lists them, and "
            "`rmstore station changes` the stations that were renamed or removed."
        )
    return conditions


def _where(conditions: dict[str, Any]) -> tuple[str, list[Any]]:
    given = {condition: value for condition, value in conditions.items() if value is not None}
    return "WHERE " + " AND ".join(["true", *given]), list(given.values())
