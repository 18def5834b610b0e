"""Reading a JSON object that has the keys of an observation file."""

from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError
from pydantic_core import from_json

from localizer.arrays import Floats
from localizer.radio.observations import Observations
from rmstore.errors import InputError
from rmstore.web.http.error_responses import refusal_for
from rmstore.web.http.request_schemas import OPTION_NAMES, ComplexArray, LocateBody
from rmstore.web.settings import MAX_BATCH

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_MAX_TEXTS = 2 * MAX_BATCH + 100  # A device and a time for each observation, and the keys.
_LEAST_BYTES_PER_ROW = 64  # A row of samples has at least 8 numbers, of several digits each.
_SPARE_ROWS = 4 * MAX_BATCH


def read_json(body: bytes) -> tuple[Observations, dict[str, Any]]:
    """Return the observations, and the options that the object gives."""
    given = checked_fields(LocateBody, parse_object(body))
    options = {name: given.pop(name) for name in OPTION_NAMES & given.keys()}
    return observations_of(given), options


def observations_of(given: dict[str, Any]) -> Observations:
    return Observations.from_arrays({k: _array(k, v) for k, v in given.items()})


def parse_object(body: bytes) -> dict[str, Any]:
    text = body.removeprefix(_BYTE_ORDER_MARK).lstrip()
    if not text.startswith(b"{"):
        raise InputError(
            "The body is neither a JSON object nor an .npz file. Send one of them as it is, "
            "not in a form: curl --data-binary @FILE."
        )
    _require_few_objects(text)
    try:
        return from_json(text)
    except ValueError as error:
        raise InputError(f"Invalid JSON: {error}. /docs describes the request.") from None


def checked_fields(model: type[BaseModel], values: dict[str, Any]) -> dict[str, Any]:
    """Validate an object, and return the fields that it gives, leaving out those that are null."""
    for name in ("device", "captured_at"):
        if isinstance(values.get(name), list) and len(values[name]) > MAX_BATCH:
            raise InputError(
                f"{name} has {len(values[name]):,} values, and a batch has at most {MAX_BATCH:,} "
                "observations. Give one value, or one for each observation."
            )
    try:
        parsed = model.model_validate(values)
    except ValidationError as error:
        raise refusal_for(error) from None  # Here, so that the event loop is spared the work.
    return {k: v for k in parsed.model_fields_set if (v := getattr(parsed, k)) is not None}


def _require_few_objects(text: bytes) -> None:
    """Refuse masses of keys, texts or empty lists, which take far more memory than their bytes."""
    quotes = text.replace(b"\\\\", b"").replace(b'\\"', b"").count(b'"')
    if quotes > 2 * _MAX_TEXTS:
        raise InputError(
            f"The body has {quotes // 2:,} keys and texts, and a request needs at most "
            f"{_MAX_TEXTS:,}. Give samples as numbers; /docs lists the keys.",
        )
    containers = text.count(b"[") + text.count(b"{")
    if containers > len(text) // _LEAST_BYTES_PER_ROW + _SPARE_ROWS:
        raise InputError(
            f"The body has {containers:,} lists and objects that hold almost nothing. "
            "Check the order of the axes: delay or subcarrier comes last.",
        )


def _array(name: str, values: Any) -> Any:
    if name == "element_pattern":
        return values
    if not isinstance(values, ComplexArray):
        return floats(name, values)
    real, imag = floats(name, values.real), floats(name, values.imag)
    if real.shape != imag.shape:
        raise InputError(f"{name} has parts of {real.shape} and {imag.shape}. Give both one shape.")
    joined = np.empty(real.shape, complex)
    joined.real, joined.imag = real, imag
    return joined


def floats(name: str, values: Any) -> Floats:
    try:
        return np.array(values, float)  # null becomes NaN.
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"{name} is not an array of numbers. Give numbers or null, in rows of equal length."
        ) from None
