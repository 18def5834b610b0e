"""The bounds on what comes in: how many requests at once, and how large and slow a body."""

import asyncio
import time

from fastapi import Request
from fastapi.responses import JSONResponse
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rmstore.web.problems import Refusal
from rmstore.web.service import Service

_ALWAYS_ADMITTED = ("/healthz", "/readyz", "/metrics")


class Admission:
    """Middleware that counts and times requests, and turns away those beyond the queue's length."""

    def __init__(self, app: ASGIApp, service: Service) -> None:
        self._app, self._metrics = app, service.metrics
        self._max_queue, self._queued = service.settings.max_queue, 0
        self._metrics.queued.set_function(lambda: self._queued)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["path"] in _ALWAYS_ADMITTED:
            await self._app(scope, receive, send)
            return
        started_s, status = time.perf_counter(), 500

        async def note_status(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        app = self._app if self._queued < self._max_queue else self._busy()
        self._queued += 1
        try:
            await app(scope, receive, note_status)
        finally:
            self._queued -= 1
            route = getattr(scope.get("route"), "path", "none")
            self._metrics.requests.labels(route, status).inc()
            self._metrics.request_seconds.labels(route).observe(time.perf_counter() - started_s)

    def _busy(self) -> JSONResponse:
        detail = f"{self._max_queue} requests are waiting already. Try again, or send batches."
        return as_json(Refusal(429, "busy", detail))


def as_json(refusal: Refusal) -> JSONResponse:
    return JSONResponse(refusal.problem.model_dump(), refusal.status, refusal.headers)


async def read_body(request: Request, max_bytes: int, timeout_s: float) -> bytes:
    """Stops at the limit, whether or not the length was declared."""
    _require_within(int(request.headers.get("content-length", 0)), max_bytes)
    chunks, size_bytes = [], 0
    try:
        async with asyncio.timeout(timeout_s):
            async for chunk in request.stream():
                size_bytes += len(chunk)
                _require_within(size_bytes, max_bytes)
                chunks.append(chunk)
    except (TimeoutError, ClientDisconnect):
        detail = f"The body did not arrive within {timeout_s:g} s. Send it again."
        raise Refusal(408, "timeout", detail, {"Connection": "close"}) from None
    return b"".join(chunks)


def _require_within(size_bytes: int, max_bytes: int) -> None:
    if size_bytes > max_bytes:
        detail = f"The body is larger than {max_bytes:,} bytes. Send less at a time."
        raise Refusal(413, "too_large", detail)
