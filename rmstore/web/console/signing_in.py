"""A browser cannot send a bearer token, so the console keeps one in a cookie of its own."""

from http import HTTPStatus
from urllib.parse import parse_qsl

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse

from rmstore.web.console.rendering import render
from rmstore.web.http.access import COOKIE, admit, service_of
from rmstore.web.http.error_responses import Refusal
from rmstore.web.http.receiving import read_body

router = APIRouter(include_in_schema=False)

_HOME = "/console"  # The cookie is sent only to this path, so no other site can use it on the API.
_MAX_FORM_BYTES = 8192


@router.post("/console/sign-in")
async def sign_in(request: Request) -> Response:
    body = await read_body(request, _MAX_FORM_BYTES, service_of(request).settings.body_timeout_s)
    form = dict(parse_qsl(body.decode(errors="replace")))
    wanted, secret = form.get("next", ""), form.get("token", "").strip()
    request.state.next = wanted if wanted.startswith(_HOME) else _HOME
    response = RedirectResponse(request.state.next, 303)
    if await admit(request, secret, "read"):
        is_https = request.headers.get("origin", request.url.scheme).startswith("https")
        response.set_cookie(COOKIE, secret, path=_HOME, httponly=True, secure=is_https)
    return response


@router.post("/console/sign-out")
async def sign_out() -> Response:
    response = RedirectResponse(_HOME, 303)
    response.delete_cookie(COOKIE, path=_HOME)
    return response


def refusal_page(request: Request, refusal: Refusal) -> Response:
    """Show the sign-in form if a token would help, and else a page with the refusal."""
    wants_token = refusal.status in (401, 403) and service_of(request).settings.require_tokens
    has_tried = request.method == "POST" or COOKIE in request.cookies
    here = f"{request.scope['path']}?{request.url.query}".rstrip("?")
    return render(
        request,
        "sign_in.html" if wants_token else "refusal.html",
        status=refusal.status,
        headers=refusal.headers,
        title=HTTPStatus(refusal.status).phrase,
        detail=refusal.problem.detail if has_tried or not wants_token else "",
        next=getattr(request.state, "next", here),
    )
