"""The parameters, bodies and answers of the routes that fuse and track."""

from datetime import datetime
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from localizer.inference.fix import Basis, Status
from localizer.scenes.fixes import Kind, Role
from rmstore.web.http.request_schemas import Numbers, TimeOrAge
from rmstore.web.settings import MAX_BATCH

MAX_STATIONS = 32  # In one request.


class SceneOptions(BaseModel):
    model_config = ConfigDict(extra="forbid")

    alpha: float = Field(0.1, gt=0, lt=1, description="The share of circles that may miss.")
    keep_observations: bool = Field(False, description="Log the captures too.")


class SceneBody(SceneOptions):
    """Several stations' captures. Row i of every station is the same transmission."""

    stations: dict[str, dict[str, Any]] = Field(
        min_length=1,
        max_length=MAX_STATIONS,
        description="By station name: the CSI keys of a LocateBody, and station_sigma_s.",
    )
    time_s: Numbers = Field(None, description="Each row's time in seconds. Tracking needs it.")
    device: str | list[str | None] | None = Field(
        None, description="One name, or one for each row. Tracking needs it."
    )


class DeviceQuery(BaseModel):
    model_config = ConfigDict(extra="forbid")

    scene: str = Field(description="The scene's name.")
    device: str = Field(description="The device's name.")


class TrackQuery(DeviceQuery):
    since: TimeOrAge | None = Field(None, description="Logged from this time on, or an age.")
    until: TimeOrAge | None = Field(None, description="Logged before this time.")
    limit: int = Field(1000, ge=1, le=MAX_BATCH, description="At most this many, the newest.")


class StationPart(BaseModel):
    """What one station's capture did to a fix."""

    station: str
    version: int
    role: Role
    agreement: float | None = Field(description="The probability that it saw the device there.")
    snr_db: float | None


class ScenePosition(BaseModel):
    """A fused or tracked position with its circle."""

    fix_id: int = Field(description="The fix's number in the log.")
    located_at: datetime = Field(description="When it was logged.")
    scene: str
    device: str | None
    time_s: float | None
    kind: Kind = Field(description="A capture that came too late for its track is only fused.")
    x_m: float | None = Field(description="In the scene's frame; null if invalid.")
    y_m: float | None
    radius_m: float | None = Field(description="Null if invalid or unbounded; reason says why.")
    alpha: float
    status: Status
    basis: Basis = Field(description="What the radius was calibrated on.")
    velocity_x_m_s: float | None = Field(description="Null for a fused fix.")
    velocity_y_m_s: float | None
    clock_bias_s: float | None = Field(description="The device's; null if unsynchronized.")
    track_length: int = Field(description="Captures since the track started; 0 for a fused fix.")
    latitude_deg: float | None = Field(description="WGS 84, if the scene is georeferenced.")
    longitude_deg: float | None
    reason: str | None = Field(description="Why it is invalid, unbounded or not tracked.")


class SceneFix(ScenePosition):
    """A fused or tracked position, with the stations' parts in it."""

    parts: list[StationPart] = Field(description="One for each station that captured it.")


class Fused(BaseModel):
    """Fused or tracked fixes that are committed to the log."""

    fixes: list[SceneFix] = Field(description="One for each row, in order.")
    repeated: bool = Field(description="True for a retry, which gets the fixes of the first try.")
    warning: str | None = Field(None, description="Present only if something looks wrong.")
