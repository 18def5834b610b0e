"""Rendering templates as responses. All text is escaped, and the browser is told to run nothing."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any
from urllib.parse import urlencode

import jinja2
from fastapi import Request
from fastapi.responses import HTMLResponse

from rmstore.store.models.model_storage import known_part_of_sounder
from rmstore.web.http.access import COOKIE

_NOTHING = "–"
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; "
        "base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",  # Positions are personal data.
}


def metres(value: float | None) -> str:
    if value is None:
        return _NOTHING
    return (
        "unbounded"
        if math.isinf(value)
        else f"{value:,.{2 if abs(value) < 100 else 1}f}\N{NO-BREAK SPACE}m"
    )


def percent(share: float | None) -> str:
    return _NOTHING if share is None else f"{100 * share:.1f} %"


def _moment(moment: datetime | None, seconds: bool = False) -> str:
    layout = "%Y-%m-%d %H:%M:%S" if seconds else "%Y-%m-%d %H:%M"
    return _NOTHING if moment is None else moment.astimezone(UTC).strftime(layout)


def _link(path: str, **query: Any) -> str:
    """Build a link.

    Names go into the query, because a browser would rewrite "/" or "." in a path.
    """
    given = urlencode({name: value for name, value in query.items() if value not in (None, "")})
    return f"{path}?{given}" if given else path


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    finalize=lambda value: round(value, 2) if isinstance(value, float) else value,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.globals["link"] = _link
_TEMPLATES.filters |= {
    "metres": metres,
    "percent": percent,
    "moment": _moment,
    "grouped": "{:,}".format,
    "sounder": lambda settings: str(known_part_of_sounder(settings)),
}


def render(
    request: Request,
    template: str,
    *,
    status: int = 200,
    headers: Mapping[str, str] | None = None,
    **values: Any,
) -> HTMLResponse:
    is_signed_in = COOKIE in request.cookies and status != 401
    page = _TEMPLATES.get_template(template).render(is_signed_in=is_signed_in, **values)
    return HTMLResponse(page, status, {**_HEADERS, **(headers or {})})


def stylesheet() -> str:
    return _TEMPLATES.get_template("console.css").render()
