"""Building the FastAPI application: its routes, error handlers and OpenAPI description."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version
from typing import Any

from anyio.to_thread import current_default_thread_limiter
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from pydantic import ValidationError
from pydantic.json_schema import models_json_schema
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Receive, Scope, Send

from rmstore.errors import Error
from rmstore.web.console import pages, scene_page, signing_in
from rmstore.web.http.admission import Admission
from rmstore.web.http.error_responses import Problem, Refusal, as_json, refusal_for
from rmstore.web.http.request_schemas import LocateBody, TruePosition
from rmstore.web.http.scene_schemas import SceneBody
from rmstore.web.replica.service import Service
from rmstore.web.routes import health, locating, reading, scenes

# Threads for routes that read the database. Together with the cache's 4 loaders, the poll and the
# drift query, they leave the log at least one of the pool's 15 connections.
_READERS = 6
_REFUSED = (Refusal, Error, HTTPException, RequestValidationError, ValidationError)
_PROBLEM = {"application/json": {"schema": {"$ref": "#/components/schemas/Problem"}}}


class _App(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """Add the schemas that FastAPI cannot see, because the routes handle them by themselves."""
        description = super().openapi()
        _, schemas = models_json_schema(
            [(model, "validation") for model in (LocateBody, SceneBody, TruePosition, Problem)],
            ref_template="#/components/schemas/{model}",
        )
        description["components"]["schemas"] |= schemas["$defs"]
        return description


class _LocateShortcut:
    """Middleware that calls the locate route directly, which spares it FastAPI's routing."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app
        (self._route,) = (
            route
            for route in locating.router.routes
            if isinstance(route, APIRoute) and route.endpoint is locating.locate
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if (scope.get("method"), scope.get("path")) != ("POST", self._route.path):
            await self._app(scope, receive, send)
            return
        scope["route"] = self._route  # The metrics are labelled with it.
        try:
            response = await locating.locate(Request(scope, receive))
        except _REFUSED as error:
            response = as_json(_settle(error))
        await response(scope, receive, send)


def create_app(service: Service) -> FastAPI:
    app = _App(
        title="rmstore",
        summary="Locate devices from one or more base stations.",
        version=version("rmstore"),
        docs_url=None,  # The console renders /docs itself; FastAPI's page loads from a CDN.
        redoc_url=None,
        responses={"default": {"description": "A refusal.", "content": _PROBLEM}},
        generate_unique_id_function=lambda route: route.name,
        lifespan=_limit_readers,
    )
    app.state.service = service
    for module in (locating, scenes, reading, health, pages, scene_page, signing_in):
        app.include_router(module.router)
    for kind in (*_REFUSED, Exception):
        app.add_exception_handler(kind, _refuse)
    app.add_middleware(_LocateShortcut)
    app.add_middleware(Admission, service=service)  # Added last, so it runs first.
    return app


@asynccontextmanager
async def _limit_readers(app: FastAPI) -> AsyncIterator[None]:
    current_default_thread_limiter().total_tokens = _READERS
    yield


def _settle(error: Exception) -> Refusal:
    """Turn an error into its refusal, and let go of the request that it was raised for.

    An error's traceback holds the parsed body, and also the future that holds the error. Only the
    garbage collector frees such a cycle, and it may not come by before many large bodies have piled
    up. An unexpected error keeps its traceback, because it is logged.
    """
    if isinstance(error, _REFUSED):
        error.__traceback__ = error.__context__ = error.__cause__ = None
    return refusal_for(error)


async def _refuse(request: Request, error: Exception) -> Response:
    refusal = _settle(error)
    if request.scope["path"].startswith("/console"):
        return signing_in.refusal_page(request, refusal)
    return as_json(refusal)
