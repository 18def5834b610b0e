"""Access control: a token with the right scope, or anyone on this machine if tokens are off."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from ipaddress import ip_address
from typing import Annotated
from urllib.parse import urlsplit

from fastapi import Request, Security
from fastapi.concurrency import run_in_threadpool
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from rmstore.store.tokens import Token
from rmstore.web.http.error_responses import Refusal
from rmstore.web.replica.service import Service

COOKIE = "rmstore_token"

_BEARER = HTTPBearer(auto_error=False, description="From `rmstore token create`.")
_Credentials = Annotated[HTTPAuthorizationCredentials | None, Security(_BEARER)]


def service_of(request: Request) -> Service:
    return request.app.state.service


def needs(scope: str, *, or_cookie: bool = False) -> Callable[..., Awaitable[Token | None]]:
    """Make a route's dependency that checks a scope.

    It gives the token, or None if none is needed.
    """

    async def check(request: Request, credentials: _Credentials) -> Token | None:
        from_cookie = request.cookies.get(COOKIE) if or_cookie else None
        return await admit(request, credentials.credentials if credentials else from_cookie, scope)

    return check


def bearer_token(request: Request) -> str | None:
    scheme, _, secret = request.headers.get("authorization", "").partition(" ")
    return secret.strip() if scheme.lower() == "bearer" else None


async def admit(request: Request, secret: str | None, scope: str) -> Token | None:
    """Refuse a caller who may not use this scope. Returns the token, or None if none is needed."""
    service = service_of(request)
    if not service.settings.require_tokens:
        _require_local(request)
        return None
    if not secret:
        raise _unauthorized("This needs an API token, sent as `Authorization: Bearer TOKEN`.")
    token = service.known_token(secret) or await run_in_threadpool(service.look_up_token, secret)
    if token is None:
        raise _unauthorized("This token is unknown or revoked. `rmstore token create` issues one.")
    if scope not in token.scopes:
        raise Refusal(403, "forbidden", f"This needs a token with the scope {scope}.")
    return token


def _unauthorized(detail: str) -> Refusal:
    return Refusal(401, "unauthorized", detail, {"WWW-Authenticate": "Bearer"})


def _require_local(request: Request) -> None:
    """Refuse a request that names another host or origin.

    Arriving over loopback proves little: so do a proxy's requests, and those of any web page in the
    operator's browser.
    """
    host = "//" + request.headers.get("host", "localhost")
    if not (_is_local(host) and _is_local(request.headers.get("origin", host))):
        raise Refusal(
            403,
            "forbidden",
            "Without tokens, this service answers only under a loopback address or localhost. "
            "Start it with --require-tokens to reach it under another name.",
        )


def _is_local(url: str) -> bool:
    with suppress(ValueError):
        name = urlsplit(url).hostname or ""
        return name == "localhost" or ip_address(name).is_loopback
    return False
