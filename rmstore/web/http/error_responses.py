"""Turning every error into a response with a status, a stable reason and one message."""

import logging
import time
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field, ValidationError
from starlette.exceptions import HTTPException

from localizer.errors import NotTrainedError
from rmstore.errors import ConflictError, CorruptError, DatabaseError, InputError, NotFoundError

_log = logging.getLogger(__name__)

# The database's own errors name hosts and accounts, so they go to the log and not to the client.
_UNAVAILABLE = (
    "The database is not available. Try again; with an Idempotency-Key, nothing is logged twice."
)
_HOW_TO_TRAIN = (
    "An operator does that with `rmstore train STATION@V --like FILE`, where FILE holds such an "
    "observation, and then `rmstore promote STATION@V`."
)
_BY_ERROR = (
    (InputError, 422, "invalid"),
    (NotFoundError, 404, "not_found"),
    (ConflictError, 409, "conflict"),
    (CorruptError, 500, "corrupt"),
)
_REPEAT_LOG_S = 10.0


class Problem(BaseModel):
    """Why a request was refused."""

    reason: str = Field(description="A stable code, such as not_trained.")
    detail: str = Field(description="The cause and the remedy, for people.")


class Refusal(Exception):
    def __init__(
        self, status: int, reason: str, detail: str, headers: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(detail)
        self.status = status
        self.problem = Problem(reason=reason, detail=detail.encode(errors="replace").decode())
        self.headers = dict(headers or {})
        if status in (429, 503):
            self.headers["Retry-After"] = "1"


def refusal_for(error: Exception) -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, RequestValidationError | ValidationError):
        return Refusal(422, "invalid", _explain(error.errors()[0]))
    if isinstance(error, HTTPException):
        reason = HTTPStatus(error.status_code).name.lower()
        detail = f"{error.detail}. /docs lists the routes."
        return Refusal(error.status_code, reason, detail, error.headers)
    if isinstance(error, NotTrainedError):
        return Refusal(409, "not_trained", f"{error} {_HOW_TO_TRAIN}")
    for kind, status, reason in _BY_ERROR:
        if isinstance(error, kind):
            return Refusal(status, reason, str(error))
    if isinstance(error, DatabaseError):
        _log_now_and_then(error)
        return Refusal(503, "unavailable", _UNAVAILABLE)
    return Refusal(500, "internal", "The service has a fault. Its log has the details.")


def as_json(refusal: Refusal) -> JSONResponse:
    return JSONResponse(refusal.problem.model_dump(), refusal.status, refusal.headers)


def _explain(error: Mapping[str, Any]) -> str:
    """Word a validation error. It never quotes the input, which may be megabytes of samples."""
    name = ".".join(str(part)[:60] for part in error["loc"][:4] if part not in ("query", "body"))
    if error["type"] == "extra_forbidden" and error["loc"][0] == "query":
        return f"This route takes no {name} in its query. /docs says what goes in the body."
    return f"{name or 'The body'}: {error['msg']}. /docs describes the request."


_logged_at_s = [-_REPEAT_LOG_S]


def _log_now_and_then(error: Exception) -> None:
    """Log at most one error in ten seconds, since an outage fails every request in the same way."""
    if time.monotonic() - _logged_at_s[0] >= _REPEAT_LOG_S:
        _logged_at_s[0] = time.monotonic()
        _log.error("Answering 503. %s", error)
