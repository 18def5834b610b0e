"""The routes that only read."""

from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request, Response

from rmstore.store.reading.browsing import browse
from rmstore.web.http import response_schemas
from rmstore.web.http.access import needs, service_of
from rmstore.web.http.request_schemas import FixesQuery

router = APIRouter(tags=["Scope read"], dependencies=[Depends(needs("read"))])

_Station = Annotated[str | None, Query(description="Only this station.")]


@router.get("/v1/stations", response_model=list[response_schemas.Station])
def list_stations(request: Request, station: _Station = None) -> Response:
    """The stations, with their live versions."""
    with browse(service_of(request).store.database) as browser:
        return response_schemas.listed(response_schemas.Station, browser.stations(station))


@router.get("/v1/versions", response_model=list[response_schemas.Version])
def list_versions(request: Request, station: _Station = None) -> Response:
    """Map versions, pruned ones included."""
    with browse(service_of(request).store.database) as browser:
        return response_schemas.listed(response_schemas.Version, browser.versions(station))


@router.get("/v1/fixes", response_model=list[response_schemas.LoggedFix])
def list_fixes(request: Request, query: Annotated[FixesQuery, Query()]) -> Response:
    """Logged fixes, newest first."""
    with browse(service_of(request).store.database) as browser:
        return response_schemas.listed(
            response_schemas.LoggedFix, browser.fixes(**query.model_dump())
        )


@router.get("/v1/fixes/{fix_id}", response_model=response_schemas.LoggedFix)
def get_fix(request: Request, fix_id: int) -> Response:
    """One logged fix."""
    with browse(service_of(request).store.database) as browser:
        return response_schemas.single(response_schemas.LoggedFix, browser.fix(fix_id))
