"""The routes that write to the log."""

import hashlib
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Request, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel

from localizer.diagnosis.slips import explain_untrained
from localizer.errors import NotTrainedError
from localizer.radio.observations import Observations
from rmstore.errors import InputError
from rmstore.store import LoadedVersion
from rmstore.store.log.entries import Idempotency, LocateRequest, describe_unusable_positions
from rmstore.store.maps.versions import UnknownStationError
from rmstore.store.names import Ref
from rmstore.store.tokens import Token
from rmstore.web.bodies.locate_body import memory_needed, read_locate_body
from rmstore.web.http.access import admit, bearer_token, needs, service_of
from rmstore.web.http.error_responses import Refusal
from rmstore.web.http.receiving import read_body
from rmstore.web.http.request_schemas import LocateBody, LocateQuery, TruePosition
from rmstore.web.http.response_schemas import Located, located
from rmstore.web.http.warning_log import collecting_warnings

router = APIRouter(tags=["Scope locate"])

_Caller = Annotated[Token | None, Depends(needs("locate"))]
_MAX_KEY_LENGTH = 255
MOST_WARNINGS = 5
KEY_PARAMETER = {
    "name": "idempotency-key",
    "in": "header",
    "required": False,
    "description": "Makes a retry safe: a request is logged once per key.",
    "schema": {"type": "string", "maxLength": _MAX_KEY_LENGTH},
}
_NPZ = {"schema": {"type": "string", "format": "binary", "description": "An observation file."}}
_MAX_POSITION_BYTES = 1024


def described_body(model: type[BaseModel], **others: Any) -> dict[str, Any]:
    """Describe a body for OpenAPI. Routes read it by themselves, after checking the token."""
    as_json = {"schema": {"$ref": f"#/components/schemas/{model.__name__}"}}
    return {"requestBody": {"required": True, "content": {"application/json": as_json, **others}}}


def _locate_description() -> dict[str, Any]:
    """Describe for OpenAPI the parameters that `locate` reads by itself."""
    query = LocateQuery.model_json_schema()
    parameters = [
        {"name": name, "in": "query", "required": name in query["required"], "schema": schema}
        for name, schema in query["properties"].items()
    ]
    return described_body(LocateBody, **{"application/octet-stream": _NPZ}) | {
        "parameters": [*parameters, KEY_PARAMETER],
        "security": [{"HTTPBearer": []}],
    }


# This route reads its token and parameters by itself. Left to FastAPI, that would take longer than
# the fix of a single observation.
@router.post("/v1/locate", response_model=Located, openapi_extra=_locate_description())
async def locate(request: Request) -> Response:
    """Locate one observation or a batch. The answer comes once the fixes are in the log."""
    service = service_of(request)
    settings = service.settings
    caller = await admit(request, bearer_token(request), "locate")
    query, key = _query(request), idempotency_key(request)
    body = await read_body(request, settings.max_body_bytes, settings.body_timeout_s)

    warnings: list[str] = []

    def read(loaded: LoadedVersion) -> LocateRequest:
        with collecting_warnings(warnings):
            observations, options = read_locate_body(query, body, settings.max_unpacked_bytes)
            if unusable := describe_unusable_positions(observations):
                warnings.append(unusable)
            options["keep_observations"] |= settings.keep_observations
            if key:
                options["idempotency"] = idempotency_of(caller, key, query, body)
            return _checked(loaded, observations, options)

    try:
        size_bytes = memory_needed(body, settings.max_unpacked_bytes)
        logged, diagnosis = await service.locate(query.station, read, size_bytes)
    except UnknownStationError:  # Its message lists other stations, which needs the scope read.
        detail = f"There is no station {Ref.parse(query.station).station!r}. Check the name."
        raise Refusal(404, "not_found", detail) from None
    return located(logged, " ".join(filter(None, [*warnings[:MOST_WARNINGS], diagnosis])))


@router.put(
    "/v1/fixes/{fix_id}/true-position",
    status_code=204,
    openapi_extra=described_body(TruePosition),
)
async def report_true_position(request: Request, caller: _Caller, fix_id: int) -> None:
    """Give a fix its error_m and covered. A later report replaces an earlier one."""
    service = service_of(request)
    body = await read_body(request, _MAX_POSITION_BYTES, service.settings.body_timeout_s)
    truth = TruePosition.model_validate_json(body)
    await run_in_threadpool(service.store.report_true_position, fix_id, truth.x_m, truth.y_m)


def _checked(
    loaded: LoadedVersion, observations: Observations, options: dict[str, Any]
) -> LocateRequest:
    try:
        return LocateRequest.checked(loaded, observations, **options)
    except NotTrainedError as error:
        if hint := explain_untrained(loaded.localizer, observations):
            raise NotTrainedError(f"{hint} Or it is really from another sounder: {error}") from None
        raise


def _query(request: Request) -> LocateQuery:
    given = request.query_params
    lists = {name: given.getlist(name) for name in ("device", "captured_at") if name in given}
    return LocateQuery.model_validate({**given, **lists})


def idempotency_key(request: Request) -> str:
    key = request.headers.get("idempotency-key", "")
    if len(key) > _MAX_KEY_LENGTH:
        raise InputError(
            f"The Idempotency-Key has {len(key)} characters. Keep it to {_MAX_KEY_LENGTH}."
        )
    return key


def idempotency_of(caller: Token | None, key: str, query: BaseModel, body: bytes) -> Idempotency:
    """Identify a request by its key and its content.

    A key is stored together with the token's name. So two clients cannot collide, and a retry still
    works after the token has been replaced by one of the same name.
    """
    request = hashlib.sha256(query.model_dump_json(exclude_defaults=True).encode())
    request.update(body)
    owned = hashlib.sha256(f"{caller.name if caller else ''}\n{key}".encode())
    return Idempotency(key=owned.hexdigest(), request_sha256=request.hexdigest())
