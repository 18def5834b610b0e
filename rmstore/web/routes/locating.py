"""The routes that write to the log."""

import hashlib
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Header, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel

from localizer.radio.observations import Observations
from rmstore.store.log.entries import Idempotency
from rmstore.store.tokens import Token
from rmstore.web.http import request_schemas, response_schemas
from rmstore.web.http.access import needs, service_of
from rmstore.web.http.bodies import read_body
from rmstore.web.settings import UNPACKED_PER_BODY_BYTE

router = APIRouter(tags=["Scope locate"])

_Caller = Annotated[Token | None, Depends(needs("locate"))]
_KEY = Header(max_length=255, description="Makes a retry safe: a request is logged once per key.")
_NPZ = {"schema": {"type": "string", "format": "binary", "description": "An observation file."}}
_MAX_POSITION_BYTES = 1024


def _body(model: type[BaseModel], **others: Any) -> dict[str, Any]:
    """Routes read their bodies themselves: after the token is checked, and within a limit."""
    as_json = {"schema": {"$ref": f"#/components/schemas/{model.__name__}"}}
    return {"requestBody": {"required": True, "content": {"application/json": as_json, **others}}}


@router.post(
    "/v1/locate",
    response_model=response_schemas.Located,
    openapi_extra=_body(request_schemas.LocateBody, **{"application/octet-stream": _NPZ}),
)
async def locate(
    request: Request,
    caller: _Caller,
    query: Annotated[request_schemas.LocateQuery, Query()],
    idempotency_key: Annotated[str | None, _KEY] = None,
) -> Response:
    """Locate one observation or a batch. The answer comes once the fixes are in the log."""
    service = service_of(request)
    settings = service.settings
    body = await read_body(request, settings.max_body_bytes, settings.body_timeout_s)

    def parse() -> tuple[Observations, dict[str, Any]]:
        unpacked_bytes = UNPACKED_PER_BODY_BYTE * settings.max_body_bytes
        observations, options = request_schemas.parse(query, body, unpacked_bytes)
        options["keep_observations"] |= settings.keep_observations
        if idempotency_key:
            options["idempotency"] = _idempotency(caller, idempotency_key, query, body)
        return observations, options

    return response_schemas.located(await service.locate(query.station, parse))


@router.put(
    "/v1/fixes/{fix_id}/true-position",
    status_code=204,
    openapi_extra=_body(request_schemas.TruePosition),
)
async def report_true_position(request: Request, caller: _Caller, fix_id: int) -> None:
    """Give a fix its error_m and covered. A later report replaces an earlier one."""
    service = service_of(request)
    body = await read_body(request, _MAX_POSITION_BYTES, service.settings.body_timeout_s)
    truth = request_schemas.TruePosition.model_validate_json(body)
    await run_in_threadpool(service.store.report_true_position, fix_id, truth.x_m, truth.y_m)


def _idempotency(caller: Token | None, key: str, query: BaseModel, body: bytes) -> Idempotency:
    """Keys belong to a token's name: clients cannot meet, and a retry outlives a rotation."""
    request = hashlib.sha256(query.model_dump_json(exclude_defaults=True).encode())
    request.update(body)
    owned = hashlib.sha256(f"{caller.name if caller else ''}\n{key}".encode())
    return Idempotency(key=owned.hexdigest(), request_sha256=request.hexdigest())
