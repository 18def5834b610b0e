"""The routes for supervisors, load balancers and Prometheus."""

import asyncio

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST

from rmstore.web.http.access import needs, service_of
from rmstore.web.http.error_responses import Refusal

router = APIRouter(default_response_class=PlainTextResponse)


@router.get("/healthz", tags=["No token"])
async def health() -> str:
    """Answers 200 while the process runs, whatever the state of the database."""
    return "ok\n"


@router.get("/readyz", tags=["No token"])
async def readiness(request: Request) -> str:
    """Answers 200 once the first maps are loaded and while the database answers; else 503."""
    if why_not := service_of(request).why_not_ready():
        raise Refusal(503, "unavailable", why_not)
    return "ready\n"


@router.get("/metrics", tags=["Scope read"], dependencies=[Depends(needs("read"))])
async def metrics(request: Request) -> Response:
    """The service's metrics, in Prometheus's text format."""
    text = await asyncio.to_thread(service_of(request).metrics_text)
    return PlainTextResponse(text, media_type=CONTENT_TYPE_LATEST)
