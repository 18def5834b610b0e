"""The routes for supervisors, load balancers and Prometheus."""

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from rmstore.web.http.access import needs, service_of
from rmstore.web.http.error_responses import Refusal

router = APIRouter(default_response_class=PlainTextResponse)


@router.get("/healthz", tags=["No token"])
async def health() -> str:
    """The process answers, whatever the state of the database."""
    return "ok\n"


@router.get("/readyz", tags=["No token"])
async def readiness(request: Request) -> str:
    """The database answers and the first maps are warm; 503 otherwise."""
    if why_not := service_of(request).why_not_ready():
        raise Refusal(503, "unavailable", why_not)
    return "ready\n"


@router.get("/metrics", tags=["Scope read"], dependencies=[Depends(needs("read"))])
async def metrics(request: Request) -> Response:
    """In Prometheus's text format."""
    text = generate_latest(service_of(request).metrics.registry)
    return PlainTextResponse(text, media_type=CONTENT_TYPE_LATEST)
