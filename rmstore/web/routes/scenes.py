"""The routes that fuse and track, and those that say where a device is and has been."""

from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request, Response

from rmstore.errors import ConflictError, NotFoundError
from rmstore.store.maps.scenes import is_georeferenced
from rmstore.store.maps.versions import UnknownStationError
from rmstore.store.reading.browsing import browsing
from rmstore.store.reading.tracks import Record, latest_positions, unbroken_tracks
from rmstore.store.scenes.entries import describe_lost_positions
from rmstore.store.tokens import Token
from rmstore.web.bodies.locate_body import memory_needed
from rmstore.web.bodies.scene_body import read_scene_body
from rmstore.web.http.access import needs, service_of
from rmstore.web.http.error_responses import Refusal
from rmstore.web.http.receiving import read_body
from rmstore.web.http.response_schemas import Json, single
from rmstore.web.http.scene_schemas import (
    DeviceQuery,
    Fused,
    SceneBody,
    SceneFix,
    SceneOptions,
    ScenePosition,
    TrackQuery,
)
from rmstore.web.http.warning_log import collecting_warnings
from rmstore.web.replica.fusing import SceneRequest
from rmstore.web.routes.locating import (
    KEY_PARAMETER,
    MOST_WARNINGS,
    described_body,
    idempotency_key,
    idempotency_of,
)

router = APIRouter()

_Caller = Annotated[Token | None, Depends(needs("locate"))]
_Options = Annotated[SceneOptions, Query()]
_NPZ = {"type": "string", "format": "binary", "description": "Arrays named STATION/KEY."}
_WRITING: dict[str, Any] = {
    "tags": ["Scope locate"],
    "response_model": Fused,
    "openapi_extra": described_body(SceneBody, **{"application/octet-stream": {"schema": _NPZ}})
    | {"parameters": [KEY_PARAMETER]},
}
_READING: dict[str, Any] = {"tags": ["Scope read"], "dependencies": [Depends(needs("read"))]}


class GeoJson(Json):
    media_type = "application/geo+json"


@router.post("/v1/fuse", **_WRITING)
async def fuse(request: Request, caller: _Caller, query: _Options) -> Response:
    """Locate each row with all the stations together. The answer comes once it is in the log."""
    return await _answer(request, caller, query, is_tracked=False)


@router.post("/v1/track", **_WRITING)
async def track(request: Request, caller: _Caller, query: _Options) -> Response:
    """Fuse each row with its device's stored belief, and advance that belief."""
    return await _answer(request, caller, query, is_tracked=True)


@router.get("/v1/position", response_model=ScenePosition, **_READING)
def get_position(request: Request, query: Annotated[DeviceQuery, Query()]) -> Response:
    """A device's latest fused or tracked position. Invalid and late captures do not count."""
    return single(ScenePosition, _positions(request, limit=1, **query.model_dump())[0])


@router.get("/v1/track", response_class=GeoJson, **_READING)
def get_track(request: Request, query: Annotated[TrackQuery, Query()]) -> Response:
    """A device's track as GeoJSON: a line for each unbroken stretch, and a point for each fix."""
    fixes = _positions(request, **query.model_dump())
    if not is_georeferenced(service_of(request).store.database, fixes[0]["scene"]):
        raise ConflictError(
            f"Scene {query.scene!r} is not placed on the globe, as GeoJSON needs. "
            "An operator does that with `rmstore georeference`."
        )
    placed = [fix for fix in fixes if fix["latitude_deg"] is not None]
    lines = [
        _feature("LineString", [_place(fix) for fix in one], {"device": one[0]["device"]})
        for one in unbroken_tracks(placed)
    ]
    points = [
        _feature("Point", _place(fix), {name: fix[name] for name in ScenePosition.model_fields})
        for fix in reversed(placed)
    ]
    return GeoJson({"type": "FeatureCollection", "features": lines + points})


async def _answer(
    request: Request, caller: Token | None, query: SceneOptions, is_tracked: bool
) -> Response:
    service, key = service_of(request), idempotency_key(request)
    settings = service.settings
    body = await read_body(request, settings.max_body_bytes, settings.body_timeout_s)
    warnings: list[str] = []

    def read() -> SceneRequest:
        with collecting_warnings(warnings):
            captures, options = read_scene_body(query, body, settings.max_unpacked_bytes)
        if lost := describe_lost_positions(captures):
            warnings.append(lost)
        content = (b"track\n" if is_tracked else b"fuse\n") + body
        return SceneRequest(
            captures=captures,
            is_tracked=is_tracked,
            alpha=options.alpha,
            keep_observations=options.keep_observations or settings.keep_observations,
            idempotency=idempotency_of(caller, key, query, content) if key else None,
        )

    try:
        logged, outdated = await service.fuse(
            read, memory_needed(body, settings.max_unpacked_bytes)
        )
    except UnknownStationError:  # Its message lists other stations, which needs the scope read.
        raise Refusal(404, "not_found", "A station does not exist. Check the names.") from None
    records = (
        one | {"located_at": logged.located_at, "reason": one["reason"] or None}
        for one in logged.records()
    )
    fixes = [{name: one[name] for name in SceneFix.model_fields} for one in records]
    answer = {"fixes": fixes, "repeated": logged.repeated}
    distinct = list(dict.fromkeys(warnings))  # Every station's file may give the same warning.
    warning = " ".join(filter(None, [*distinct[:MOST_WARNINGS], outdated]))
    return Json(answer | {"warning": warning} if warning else answer)


def _positions(request: Request, scene: str, device: str, **filters: Any) -> list[Record]:
    with browsing(service_of(request).store.database) as connection:
        fixes = latest_positions(connection, scene, device=device, **filters)
    if not fixes:
        raise NotFoundError(
            f"Scene {scene!r} has no fused or tracked fix of {device!r} that fits the request. "
            "Check the device's name, and any times that you gave."
        )
    return fixes


def _place(fix: Record) -> list[float]:
    return [fix["longitude_deg"], fix["latitude_deg"]]


def _feature(kind: str, coordinates: list[Any], properties: Record) -> Record:
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}
