"""The parameters and bodies that clients send, as pydantic models."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import (
    AwareDatetime,
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    WrapValidator,
)
from pydantic_core import PydanticCustomError

from rmstore.store.times import time_ago
from rmstore.web.settings import MAX_BATCH

# NumPy checks these far faster than a validator that visits each number.
Numbers = Annotated[Any, WithJsonSchema({"type": ["number", "array", "null"], "items": {}})]
Array = Annotated[Any, WithJsonSchema({"type": "array", "items": {}})]


def _time_or_age(given: Any, as_time: ValidatorFunctionWrapHandler) -> datetime:
    try:
        return as_time(time_ago(str(given)) or given)
    except ValidationError:
        raise PydanticCustomError(
            "time_or_age",
            "Give a time with a zone, such as 2026-03-01T14:30Z, or an age such as 7d or 30min",
        ) from None


TimeOrAge = Annotated[AwareDatetime, WrapValidator(_time_or_age)]


def _optional(description: str) -> Any:
    return Field(None, description=description)


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid")  # A misspelt name must not be passed over.


class Options(_Strict):
    alpha: float = Field(0.1, gt=0, lt=1, description="The share of circles that may miss.")
    method: Literal["likelihood", "palm"] | None = _optional(
        "Default: whichever did better in calibration."
    )
    keep_observations: bool = Field(False, description="Log the observations too, for replay.")


class LocateQuery(Options):
    station: str = Field(description="STATION for its live version, or STATION@V.")
    device: list[str] | None = _optional("What was located: once, or once per observation.")
    captured_at: list[AwareDatetime] | None = _optional(
        "When, with a zone: once, or once per observation."
    )


class ComplexArray(_Strict):
    """Two arrays of one shape."""

    real: Array = Field(description="The real parts; null marks a missing value.")
    imag: Array = Field(description="The imaginary parts.")


class LocateBody(Options):
    """The keys of an observation file. For one observation, leave out the first axis.

    Options given here take the place of those in the query.
    """

    power: Array = _optional("Linear power [observation, beam, delay].")
    profile: Array = _optional("A separately measured delay profile [observation, delay].")
    delay_s: Array = _optional("With power: the uniform delay grid.")
    bandwidth_hz: float | None = _optional("With power: the bandwidth.")
    snapshots: int | None = _optional("With power: how many were averaged.")
    first_arrival_aligned: bool | None = _optional("With power: delay 0 is the first arrival.")
    csi: ComplexArray | None = _optional("[observation, snapshot, antenna, subcarrier]")
    frequency_hz: Array = _optional("With csi: each subcarrier's offset from the carrier.")
    trigger_s: Numbers = _optional("The absolute delay of delay 0; null if unsynchronized.")
    clock_sigma_s: float | None = _optional("The clock's standard deviation; 10 ns by default.")
    snr_db: Numbers = _optional("The SNR; estimated when absent.")
    x_m: Numbers = _optional("The true position: logged, and never used to locate.")
    y_m: Numbers = _optional("The true position.")
    antenna_position_m: Array = _optional("With csi: each port's place on the panel [port, xyz].")
    antenna_slant_deg: Numbers = _optional("With csi: each port's slant; 0 is vertical.")
    element_pattern: str | None = Field(
        None, max_length=100, description="With csi: isotropic (the default) or tr38901."
    )
    downtilt_deg: float | None = _optional("With csi: the panel's tilt; positive is down.")
    carrier_hz: float | None = _optional("With csi: the carrier, if it is not the map's.")
    station_sigma_s: Numbers = _optional("Ignored here; files for fusing and tracking have it.")
    time_s: Numbers = _optional("Ignored here; files for tracking have it.")
    device: str | list[str | None] | None = _optional(
        "What was located: one name, or one per observation."
    )
    captured_at: AwareDatetime | list[AwareDatetime | None] | None = _optional(
        "When it was observed, with a zone: one time, or one per observation."
    )


class TruePosition(_Strict):
    """In the scene's frame."""

    x_m: float
    y_m: float


class FixesQuery(_Strict):
    station: str | None = _optional("STATION, or STATION@V for one version's fixes.")
    device: str | None = _optional("List only this device's fixes.")
    since: TimeOrAge | None = _optional("Logged from this time on: with a zone, or an age like 7d.")
    until: TimeOrAge | None = _optional("Logged before this time.")
    captured_since: TimeOrAge | None = _optional("With a captured_at from this time on.")
    captured_until: TimeOrAge | None = _optional("With a captured_at before this time.")
    before_fix_id: int | None = Field(
        None, gt=0, lt=2**63, description="For the next page: the last fix_id of this one."
    )
    limit: int = Field(100, ge=1, le=MAX_BATCH, description="List at most this many.")


OPTION_NAMES = {*Options.model_fields, "device", "captured_at"}
