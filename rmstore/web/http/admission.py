"""Limiting how many requests are in progress at once, and how large their heads are."""

import time

from fastapi.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rmstore.web.http.error_responses import Refusal, as_json
from rmstore.web.http.protocol import MAX_HEAD_BYTES, head_bytes, head_too_large
from rmstore.web.replica.service import Service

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

        app = self._refusal(scope) or self._app
        self._queued += 1
        try:
            await app(scope, receive, note_status)
        finally:
            self._queued -= 1
            route = getattr(scope.get("route"), "path", "none")
            self._metrics.requests.labels(route, status).inc()
            self._metrics.request_seconds.labels(route).observe(time.perf_counter() - started_s)

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        if head_bytes(scope) > MAX_HEAD_BYTES:
            return as_json(head_too_large())
        if self._queued < self._max_queue:
            return None
        detail = f"{self._max_queue} requests are waiting already. Try again, or send batches."
        return as_json(Refusal(429, "busy", detail))
