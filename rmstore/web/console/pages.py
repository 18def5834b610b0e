"""The console's pages."""

from datetime import timedelta
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import RedirectResponse

from rmstore.store.reading.browsing import Browser, Record, browse
from rmstore.web.console import coverage, reference, trends
from rmstore.web.console.rendering import render, stylesheet
from rmstore.web.http.access import needs, service_of

router = APIRouter(include_in_schema=False)

_READER = [Depends(needs("read", or_cookie=True))]
_STATIONS_PER_PAGE = 50
_FIXES_ON_MAP = 100


@router.get("/")
async def home() -> Response:
    return RedirectResponse("/console")


@router.get("/console/console.css")
async def style() -> Response:
    return Response(stylesheet(), media_type="text/css", headers={"Cache-Control": "max-age=600"})


@router.get("/docs")
async def api(request: Request) -> Response:
    description = request.app.openapi()
    return render(
        request,
        "api.html",
        operations=reference.operations(description),
        records=reference.records(description),
        settings=service_of(request).settings,
    )


@router.get("/console", dependencies=_READER)
def stations(
    request: Request, search: str = "", page: Annotated[int, Query(ge=1, le=10**6)] = 1
) -> Response:
    offset = (page - 1) * _STATIONS_PER_PAGE
    with browse(service_of(request).store.database) as browser:
        found = browser.stations_with_traffic(
            search, timedelta(hours=24), limit=_STATIONS_PER_PAGE, offset=offset
        )
    values: dict[str, Any] = {"stations": found, "drift": service_of(request).drift.reasons()}
    return render(request, "stations.html", search=search, page=page, offset=offset, **values)


@router.get("/console/station", dependencies=_READER)
def station(
    request: Request,
    name: str,
    version: int | None = None,
    period: Literal["hour", "day", "week", "month"] = "day",
    fix: int | None = None,
) -> Response:
    """Show a station. `version` chooses the map, evaluation and fixes; `fix` zooms in on one."""
    store = service_of(request).store
    with browse(store.database) as browser:
        values = _releases(browser, name, version) | _traffic(browser, name, trends.PERIODS[period])
        fixes = browser.fixes(name if version is None else f"{name}@{version}", limit=_FIXES_ON_MAP)
        focus = None if fix is None else browser.fix(fix)
    shown, drawing = values["shown"], None
    if not shown["pruned_at"]:
        backdrop = coverage.backdrop_of(
            store, f"{shown['station']}@{shown['version']}", shown["created_at"]
        )
        drawing = coverage.draw(backdrop, _focus_first(focus, fixes), focus)
    asked = {"name": name, "version": version, "period": period}
    values |= {"fixes": fixes, "focus": focus, "drawing": drawing, "periods": trends.PERIODS}
    values["drift"] = service_of(request).drift.reasons().get(shown["station"])
    return render(request, "station.html", asked=asked, **values)


def _releases(browser: Browser, name: str, version: int | None) -> dict[str, Any]:
    (found,) = browser.stations(name)
    versions = browser.versions(name)
    wanted = version or found["live_version"]
    shown = next((one for one in versions if one["version"] == wanted), versions[-1])
    return {
        "station": found,
        "versions": versions,
        "shown": shown,
        "models": [one for one in browser.models(name) if one["version"] == shown["version"]],
        "evaluation": browser.last_evaluation(name, shown["version"]),
        "history": browser.history(name),
        "changes": browser.station_changes(name),
    }


def _traffic(browser: Browser, name: str, period: trends.Period) -> dict[str, Any]:
    since = period.since(browser.now())
    total, steps = browser.traffic(name, since, period.step)
    return {
        "total": total,
        "radius": trends.chart(steps, ["p90_radius_m", "radius_m"], period, since),
        "flagged": trends.chart(steps, ["flagged"], period, since, factor=100, least_top=10),
        "volume": trends.chart(steps, ["fixes"], period, since, least_top=4),
    }


def _focus_first(focus: Record | None, fixes: list[Record]) -> list[Record]:
    """Put the fix in focus first, so that it is drawn on top even if it is not a recent one."""
    return [focus, *(one for one in fixes if one != focus)] if focus else fixes
