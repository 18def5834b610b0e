"""The routes that only read."""

from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request, Response

from rmstore.store.browsing import browse
from rmstore.web import answers
from rmstore.web.access import needs, service_of
from rmstore.web.questions import FixesQuery

router = APIRouter(tags=["Scope read"], dependencies=[Depends(needs("read"))])

_Station = Annotated[str | None, Query(description="Only this station.")]


@router.get("/v1/stations", response_model=list[answers.Station])
def list_stations(request: Request, station: _Station = None) -> Response:
    """The stations, with their live versions."""
    with browse(service_of(request).store.database) as browser:
        return answers.listed(answers.Station, browser.stations(station))


@router.get("/v1/versions", response_model=list[answers.Version])
def list_versions(request: Request, station: _Station = None) -> Response:
    """Map versions, pruned ones included."""
    with browse(service_of(request).store.database) as browser:
        return answers.listed(answers.Version, browser.versions(station))


@router.get("/v1/fixes", response_model=list[answers.LoggedFix])
def list_fixes(request: Request, query: Annotated[FixesQuery, Query()]) -> Response:
    """Logged fixes, newest first."""
    with browse(service_of(request).store.database) as browser:
        return answers.listed(answers.LoggedFix, browser.fixes(**query.model_dump()))


@router.get("/v1/fixes/{fix_id}", response_model=answers.LoggedFix)
def get_fix(request: Request, fix_id: int) -> Response:
    """One logged fix."""
    with browse(service_of(request).store.database) as browser:
        return answers.single(answers.LoggedFix, browser.fix(fix_id))
