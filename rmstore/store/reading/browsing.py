"""What the service's routes and console read: pooled, and within a time limit."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa

from rmstore.db import Database
from rmstore.db.tables import fixes
from rmstore.errors import NotFoundError
from rmstore.store.log.entries import aware
from rmstore.store.maps.versions import find_station, find_version
from rmstore.store.names import Ref, clean_name, clean_text, station_name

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
    SELECT page.*, traffic.*
    FROM (
        SELECT *, count(*) OVER () AS matches FROM analytics.stations
        WHERE strpos(lower(station || ' ' || scene), lower(:search)) > 0
        ORDER BY scene, station LIMIT :limit OFFSET :offset
    ) AS page, LATERAL (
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
    ORDER BY synchronized DESC, snapshots, snr_db, median_m
"""


class Browser:
    """Every answer is from the same moment. Rows have the columns of the analytics views."""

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

    def last_evaluation(self, station: str, version: int) -> list[Record]:
        return self._records(_LAST_EVALUATION, station=station_name(station), version=version)

    def fix(self, fix_id: int) -> Record:
        if not 0 < fix_id < 2**63 or not (found := self._fixes([fix_id])):
            raise NotFoundError(f"There is no fix {fix_id}. It may have expired or been erased.")
        return found[0]

    def fixes(
        self,
        station: str | None = None,
        *,
        device: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        before_fix_id: int | None = None,
        limit: int,
    ) -> list[Record]:
        """Newest first, of `STATION` or `STATION@V`. With ids, the planner knows how busy it is."""
        query = sa.select(fixes.c.fix_id).order_by(fixes.c.fix_id.desc()).limit(limit)
        if station is not None:
            wanted = Ref.parse(station)
            query = query.filter_by(station_id=find_station(self._connection, wanted.station))
            if wanted.version is not None:
                query = query.filter_by(map_version_id=find_version(self._connection, station).id)
        if device is not None:
            query = query.filter_by(device=clean_name("device", device))
        if since:
            query = query.where(fixes.c.located_at >= aware(since))
        if until:
            query = query.where(fixes.c.located_at < aware(until))
        if before_fix_id is not None:
            query = query.where(fixes.c.fix_id < before_fix_id)
        return self._fixes(self._connection.scalars(query).all())

    def stations_with_traffic(
        self, search: str, span: timedelta, *, limit: int, offset: int
    ) -> list[Record]:
        """One page of those whose name or scene holds `search`; `matches` counts all pages."""
        search = clean_text("search", search)
        return self._records(
            _STATIONS_WITH_TRAFFIC, search=search, span=span, limit=limit, offset=offset
        )

    def traffic(
        self, station: str, since: datetime, step: timedelta
    ) -> tuple[Record, list[Record]]:
        """The figures of all fixes since then, and those of each step that has any."""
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


@contextmanager
def browse(database: Database) -> Iterator[Browser]:
    with database.transaction(snapshot=True) as connection:
        connection.execute(_SETTINGS)
        yield Browser(connection)
