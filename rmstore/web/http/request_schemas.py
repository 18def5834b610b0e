"""What clients send, and how it becomes observations."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, WithJsonSchema

from localizer.arrays import Floats
from localizer.radio.observations import Observations
from rmstore.errors import InputError
from rmstore.formats.observations.observation_file import read_observations
from rmstore.web.http.error_responses import Refusal
from rmstore.web.settings import MAX_BATCH

_ZIP_MAGIC = b"PK"

# NumPy checks these far faster than a validator that visits each number.
Numbers = Annotated[Any, WithJsonSchema({"type": ["number", "array", "null"], "items": {}})]
Array = Annotated[Any, WithJsonSchema({"type": "array", "items": {}})]


def _optional(description: str) -> Any:
    return Field(None, description=description)


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid")  # A misspelt name must not be passed over.


class Options(_Strict):
    alpha: float = Field(0.1, gt=0, lt=1, description="How often the circle may miss the truth.")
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
    profile: Array = _optional("A delay profile measured apart [observation, delay].")
    delay_s: Array = _optional("With power: the uniform delay grid.")
    bandwidth_hz: float | None = _optional("With power.")
    snapshots: int | None = _optional("With power: how many were averaged.")
    first_arrival_aligned: bool | None = _optional("With power: delay 0 is the first arrival.")
    csi: ComplexArray | None = _optional("[observation, snapshot, antenna, subcarrier]")
    frequency_hz: Array = _optional("With csi: each subcarrier's offset from the carrier.")
    trigger_s: Numbers = _optional("The absolute delay of delay 0; null if unsynchronized.")
    clock_sigma_s: float | None = _optional("The clock's standard deviation; 10 ns by default.")
    snr_db: Numbers = _optional("Estimated when absent.")
    x_m: Numbers = _optional("The true position: logged, and never used to locate.")
    y_m: Numbers = _optional("The true position.")
    device: str | list[str | None] | None = _optional("One, or one per observation.")
    captured_at: AwareDatetime | list[AwareDatetime | None] | None = _optional(
        "One, or one per observation."
    )


class TruePosition(_Strict):
    """In the scene's frame."""

    x_m: float
    y_m: float


class FixesQuery(_Strict):
    station: str | None = _optional("STATION, or STATION@V for one version's fixes.")
    device: str | None = _optional("Only this device's.")
    since: AwareDatetime | None = _optional("Logged from this time on.")
    until: AwareDatetime | None = _optional("Logged before this time.")
    before_fix_id: int | None = Field(
        None, gt=0, lt=2**63, description="For the next page: the last fix_id of this one."
    )
    limit: int = Field(100, ge=1, le=MAX_BATCH, description="At most this many.")


_OPTIONS = {*Options.model_fields, "device", "captured_at"}


def parse(
    query: LocateQuery, body: bytes, max_unpacked_bytes: int
) -> tuple[Observations, dict[str, Any]]:
    """The observations and the options. The bytes tell the format, as clients often mislabel it."""
    options = query.model_dump(include=_OPTIONS)
    if body.startswith(_ZIP_MAGIC):
        observations = read_observations(body, max_bytes=max_unpacked_bytes)
    else:
        given = _json_fields(body)
        options |= {name: given.pop(name) for name in _OPTIONS & given.keys()}
        observations = Observations.from_arrays({k: _array(k, v) for k, v in given.items()})
    if len(observations) > MAX_BATCH:
        detail = f"The batch has {len(observations):,} observations. Send up to {MAX_BATCH:,}."
        raise Refusal(413, "too_large", detail)
    return observations, options


def _json_fields(body: bytes) -> dict[str, Any]:
    text = body.removeprefix(b"\xef\xbb\xbf").lstrip()
    if not text.startswith(b"{"):
        raise InputError(
            "The body is neither a JSON object nor an .npz file. Send one of them as it is, "
            "not in a form: curl --data-binary @FILE."
        )
    parsed = LocateBody.model_validate_json(text)
    return {k: v for k in parsed.model_fields_set if (v := getattr(parsed, k)) is not None}


def _array(name: str, values: Any) -> Any:
    if not isinstance(values, ComplexArray):
        return _floats(name, values)
    real, imag = _floats(name, values.real), _floats(name, values.imag)
    if real.shape != imag.shape:
        raise InputError(f"{name} has parts of {real.shape} and {imag.shape}. Give both one shape.")
    joined = np.empty(real.shape, complex)
    joined.real, joined.imag = real, imag
    return joined


def _floats(name: str, values: Any) -> Floats:
    try:
        return np.array(values, float)  # null becomes NaN.
    except (ValueError, TypeError, OverflowError):
        raise InputError(f"{name} is not numbers in rows of equal length. Give it so.") from None
