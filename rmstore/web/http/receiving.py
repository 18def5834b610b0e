"""Receiving a request's body, within limits on its size and on the time that it takes."""

import asyncio

from fastapi import Request
from starlette.requests import ClientDisconnect

from rmstore.web.http.error_responses import Refusal


async def read_body(request: Request, max_bytes: int, timeout_s: float) -> bytes:
    """Receive the body. It is refused once it passes the limit, even if no length was declared."""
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
