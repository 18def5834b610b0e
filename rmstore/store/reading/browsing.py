"""The queries of the service's routes and console. They use the pool and have a time limit."""

import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa

from rmstore.db import Database
from rmstore.db.tables import fixes
from rmstore.errors import NotFoundError
from rmstore.store.maps.versions import find_station, find_version
from rmstore.store.names import Ref, clean_name, clean_text, station_name
from rmstore.store.times import aware

Record = dict[str, Any]

_SETTINGS = sa.text(
    "SELECT set_config('statement_timeout', '20s', true), set_config('jit', 'off', true), "
    "set_config('plan_cache_mode', 'force_custom_plan', true)"
)
_FIGURES = """
    count(*) AS fixes, avg((status <> 'ok')::integer::float8) AS flagged,
    percentile_disc(0.5) WITHIN GROUP (ORDER BY radius_m) AS radius_m
"""
_STATIONS_WITH_TRAFFIC = f"""
    WITH page AS (
        SELECT *, count(*) OVER () AS matches FROM analytics.stations
        WHERE station = ANY(:names)
        ORDER BY scene, station LIMIT :limit OFFSET :offset
    ), by_scene AS MATERIALIZED (
        SELECT name AS scene, (
            SELECT count(*) FROM rmstore.scene_fixes
            WHERE scene_id = scenes.id AND located_at >= now() - :span
        ) AS scene_fixes
        FROM rmstore.scenes WHERE name IN (SELECT scene FROM page)
    )
    SELECT page.*, by_scene.scene_fixes, traffic.*
    FROM page JOIN by_scene USING (scene), LATERAL (
        SELECT {_FIGURES} FROM rmstore.fixes
        WHERE station_id = (SELECT id FROM rmstore.stations WHERE name = page.station)
            AND located_at >= now() - :span
    ) AS traffic
    ORDER BY scene, station
"""
_TRAFFIC = f"""
    SELECT
        start, {_FIGURES},
        percentile_disc(0.9) WITHIN GROUP (ORDER BY radius_m) AS p90_radius_m,
        count(error_m) AS labelled, avg(covered::integer::float8) AS coverage,
        percentile_cont(0.5) WITHIN GROUP (ORDER BY error_m) AS median_m,
        avg(1 - alpha) FILTER (WHERE covered IS NOT NULL) AS promised_coverage
    FROM analytics.fixes, LATERAL (SELECT date_bin(:step, located_at, :since) AS start) AS bin
    WHERE station = :station AND located_at >= :since
    GROUP BY ROLLUP (start) ORDER BY start NULLS FIRST
"""
_LAST_EVALUATION = """
    SELECT * FROM analytics.evaluations WHERE evaluation_id = (
        SELECT max(evaluation_id) FROM analytics.evaluations
        WHERE station = :station AND version = :version
    )
    ORDER BY synchronized DESC, clock_sigma_s, snapshots, snr_db, median_m
"""


class Browser:
    """Reads the database as of one moment. Its rows have the columns of the analytics views."""

    def __init__(self, connection: sa.Connection) -> None:
        self._connection = connection

    def now(self) -> datetime:
        return self._connection.execute(sa.select(sa.func.now())).scalar_one()

    def stations(self, station: str | None = None) -> list[Record]:
        return self._view("stations", station, "scene, station")

    def versions(self, station: str | None = None) -> list[Record]:
        return self._view("map_versions", station, "station, version")

    def models(self, station: str) -> list[Record]:
        return self._view("models", station, "calibration_id")

    def history(self, station: str) -> list[Record]:
        return self._view("history", station, "step")

    def station_changes(self, station: str) -> list[Record]:
        return self._view("station_changes", station, "created_at")

    def last_evaluation(self, station: str, version: int) -> list[Record]:
        return self._records(_LAST_EVALUATION, station=station_name(station), version=version)

    def fix(self, fix_id: int) -> Record:
        if 0 < fix_id < 2**63:
            if found := self._fixes([fix_id]):
                return found[0]
            if self._records("SELECT 1 FROM analytics.scene_fixes WHERE fix_id = :id", id=fix_id):
                raise NotFoundError(
                    f"Fix {fix_id} is a fused or tracked one, and this shows only the fixes of "
                    "single stations. Look it up in the view analytics.scene_fixes."
                )
        raise NotFoundError(f"There is no fix {fix_id}. It may have expired or been erased.")

    def fixes(
        self,
        station: str | None = None,
        *,
        device: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        captured_since: datetime | None = None,
        captured_until: datetime | None = None,
        before_fix_id: int | None = None,
        limit: int,
    ) -> list[Record]:
        """List fixes, newest first. `station` may be `STATION` or `STATION@V`."""
        # The table is filtered by ids, not the view by names. Only then does the planner know how
        # many fixes a station has, and choose the right index.
        query = sa.select(fixes.c.fix_id).order_by(fixes.c.fix_id.desc()).limit(limit)
        if station is not None:
            wanted = Ref.parse(station)
            query = query.filter_by(station_id=find_station(self._connection, wanted.station))
            if wanted.version is not None:
                query = query.filter_by(map_version_id=find_version(self._connection, station).id)
        if device is not None:
            query = query.filter_by(device=clean_name("device", device))
        for column, start, end in (
            (fixes.c.located_at, since, until),
            (fixes.c.captured_at, captured_since, captured_until),
        ):
            if start:
                query = query.where(column >= aware(start))
            if end:
                query = query.where(column < aware(end))
        if before_fix_id is not None:
            query = query.where(fixes.c.fix_id < before_fix_id)
        return self._fixes(self._connection.scalars(query).all())

    def stations_with_traffic(
        self, search: str, span: timedelta, *, limit: int, offset: int
    ) -> list[Record]:
        """List one page of the stations whose name or scene contains `search`, with their traffic.

        Each row's `matches` is the number of such stations on all pages. Its `scene_fixes` are
        the fused and tracked fixes of its whole scene.
        """
        # Python compares, because the server's locale may know the case of ASCII letters only.
        wanted = _folded(clean_text("search", search))
        every = self._records("SELECT station, scene FROM analytics.stations")
        names = [s["station"] for s in every if wanted in _folded(f"{s['station']} {s['scene']}")]
        return self._records(
            _STATIONS_WITH_TRAFFIC, names=names, span=span, limit=limit, offset=offset
        )

    def traffic(
        self, station: str, since: datetime, step: timedelta
    ) -> tuple[Record, list[Record]]:
        """Summarize a station's fixes since a time: in total, and for each step that has any."""
        total, *steps = self._records(
            _TRAFFIC, station=station_name(station), since=since, step=step
        )
        return total, steps

    def _fixes(self, fix_ids: Sequence[int]) -> list[Record]:
        query = "SELECT * FROM analytics.fixes WHERE fix_id = ANY(:ids) ORDER BY fix_id DESC"
        return self._records(query, ids=list(fix_ids))

    def _view(self, view: str, station: str | None, order: str) -> list[Record]:
        if station is None:
            return self._records(f"SELECT * FROM analytics.{view} ORDER BY {order}")
        find_station(self._connection, station)
        query = f"SELECT * FROM analytics.{view} WHERE station = :station ORDER BY {order}"
        return self._records(query, station=station_name(station))

    def _records(self, query: str, **parameters: Any) -> list[Record]:
        rows = self._connection.execute(sa.text(query), parameters)
        return [dict(row) for row in rows.mappings()]


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text.casefold())


@contextmanager
def browsing(database: Database) -> Iterator[sa.Connection]:
    """Open a transaction that reads as of one moment, with a time limit on each query."""
    with database.transaction(snapshot=True) as connection:
        connection.execute(_SETTINGS)
        yield connection


@contextmanager
def browse(database: Database) -> Iterator[Browser]:
    with browsing(database) as connection:
        yield Browser(connection)
