"""The API's answers. Fields are named as in the analytics views; NaN and infinity become null."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any

from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field
from pydantic_core import to_json

from localizer.inference.fix import Basis, Status
from rmstore.store import LoggedFixes
from rmstore.store.log.entries import fix_rows


class Json(JSONResponse):
    """A response that FastAPI does not validate, which would be slow for a batch.

    The models below only describe it for OpenAPI.
    """

    def render(self, content: Any) -> bytes:
        return to_json(content, inf_nan_mode="null")


class Fix(BaseModel):
    """One position with its circle."""

    fix_id: int = Field(description="The fix's number in the log.")
    located_at: datetime = Field(description="When it was logged.")
    station: str
    version: int = Field(description="The map version that answered.")
    method: str
    x_m: float | None = Field(description="In the scene's frame; null if invalid.")
    y_m: float | None
    radius_m: float | None = Field(description="Null if invalid or unbounded; reason says why.")
    alpha: float = Field(description="The circle misses the truth at most this often.")
    status: Status
    basis: Basis = Field(description="What the radius was calibrated on.")
    snr_db: float | None = Field(description="The SNR, as given or else estimated.")
    latitude_deg: float | None = Field(description="WGS 84, if the scene is georeferenced.")
    longitude_deg: float | None
    reason: str | None = Field(description="Why the fix is invalid or has no radius; else null.")


class Located(BaseModel):
    """Fixes that are committed to the log."""

    fixes: list[Fix] = Field(description="One per observation, in order.")
    repeated: bool = Field(description="True for a retry, which gets the fixes of the first try.")
    warning: str | None = Field(
        None, description="Present only if something in the request looks wrong, and says what."
    )


class LoggedFix(Fix):
    """A row of analytics.fixes."""

    scene: str
    device: str | None
    captured_at: datetime | None
    cell: int | None = Field(description="The best cell of the map.")
    score: float | None = Field(description="That cell's score; higher is better.")
    snapshots: int
    synchronized: bool
    latency_s: float = Field(description="Time spent locating.")
    calibration_id: int
    has_observation: bool = Field(description="Whether it was kept for replay.")
    true_x_m: float | None
    true_y_m: float | None
    error_m: float | None = Field(description="Null without a true position.")
    covered: bool | None = Field(description="Whether the circle holds the true position.")


class Station(BaseModel):
    """A station, as in analytics.stations."""

    scene: str
    station: str
    versions: int
    live_version: int | None = Field(description="Null before the first promotion.")
    live_since: datetime | None


class Version(BaseModel):
    """A map version, as in analytics.map_versions."""

    scene: str
    station: str
    version: int
    cells: int
    is_live: bool
    is_trained: bool
    boresight_deg: float
    carrier_hz: float | None
    source_name: str | None
    source_sha256: str | None
    note: str
    created_at: datetime
    created_by: str
    pruned_at: datetime | None


def located(logged: LoggedFixes, warning: str | None) -> Json:
    names = list(Fix.model_fields)
    fixes = [dict(zip(names, row, strict=True)) for row in fix_rows(logged, names)]
    answer = {"fixes": fixes, "repeated": logged.repeated}
    return Json(answer | {"warning": warning} if warning else answer)


def listed(kind: type[BaseModel], records: Iterable[Mapping[str, Any]]) -> Json:
    names = list(kind.model_fields)
    return Json([{name: record[name] for name in names} for record in records])


def single(kind: type[BaseModel], record: Mapping[str, Any]) -> Json:
    return Json({name: record[name] for name in kind.model_fields})
