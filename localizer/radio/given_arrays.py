"""Checks and converts the arrays that a caller gives as observations."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localizer.arrays import Complexes, Floats
from localizer.errors import InputError

LONGEST_TRIGGER_S = 1e-3  # Light travels 300 km in this time.
_EARLIEST_DATE_S = 1e8  # Larger values are dates, counted from 1970.


class ObservationWarning(UserWarning):
    """Observations can be used, but something in them is probably not what their author meant."""


def observation_warning(message: str) -> None:
    warnings.warn(message, ObservationWarning, stacklevel=3)


def rectangular(name: str, values: Any, axes: Sequence[str] = ()) -> NDArray[Any]:
    """Returns the values as an array, with NaN for masked ones. `axes` names them in errors."""
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iufc":
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    try:
        return np.asarray(values)
    except ValueError:
        raise InputError(
            f"{name} has rows of unequal length{_first_unequal_row(values, axes)}. "
            "Give a rectangular array, with NaN for values that are missing from CSI."
        ) from None


def _first_unequal_row(values: Any, axes: Sequence[str]) -> str:
    """Describes the first row of nested lists whose shape differs from its first sibling's."""
    path: list[int] = []
    while isinstance(values, list | tuple):
        shapes = [_shape_or_none(row) for row in values]
        if None in shapes:
            path.append(shapes.index(None))
            values = values[path[-1]]
            continue
        for place, shape in enumerate(shapes):
            if shape != shapes[0] and shapes[0] is not None:
                # The first axis may be left out, so the names are counted from the last.
                depth = len(path) + 1 + len(shapes[0])
                names = ["row"] * max(depth - len(axes), 0) + list(axes[-depth:])
                where = ", ".join(f"{a} {n}" for a, n in zip(names, [*path, place], strict=False))
                return f": {where} has the shape {shape}, but the first has {shapes[0]}"
        break
    return ""


def _shape_or_none(values: Any) -> tuple[int, ...] | None:
    try:
        return np.shape(values)
    except ValueError:
        return None


def numbers(name: str, values: Any, dtype: type, axes: Sequence[str] = ()) -> NDArray[Any]:
    """Returns the values as a contiguous array of this type, or refuses what is no number."""
    array = rectangular(name, values, axes)
    if array.dtype.kind not in ("biufc" if dtype is np.complex64 else "biuf"):
        held = "text" if array.dtype.kind in "US" else f"{array.dtype} values"
        raise InputError(f"{name} holds {held}. Save it as real numbers.")
    with np.errstate(over="ignore"):  # Infinity makes that one observation invalid.
        return array.astype(dtype, order="C", copy=False)


def samples(name: str, values: Any, dtype: type, axes: Sequence[str]) -> NDArray[Any]:
    """Returns an array with these axes. A single observation may come without the first."""
    array = numbers(name, values, dtype, axes)
    if array.ndim == len(axes) - 1:
        array = array[None]
    if array.ndim != len(axes) or 0 in array.shape[1:]:
        raise InputError(
            f"{name} has shape {np.shape(values)}. Give it the axes [{', '.join(axes)}]."
        )
    return array


def from_pairs(pairs: NDArray[Any]) -> Complexes:
    """Joins real and imaginary parts [..., 2] into complex numbers [...]."""
    return numbers("csi", pairs, np.float32).view(np.complex64)[..., 0]


def last_axis_values(name: str, values: Any, shape: tuple[int, ...]) -> Floats:
    """Returns the delays or frequencies that label the last axis of samples of this shape."""
    axis = numbers(name, values, np.float64).reshape(-1)
    if len(axis) != shape[-1]:
        raise InputError(
            f"{name} has {len(axis)} values but the samples' last axis has {shape[-1]}. "
            "Check the order of the axes."
        )
    if len(axis) < 8 or not np.isfinite(axis).all():
        raise InputError(f"{name} is too short or not finite. Give at least 8 finite values.")
    return axis


def single_value(name: str, values: NDArray[Any]) -> Any:
    """Returns the one value that the array holds, however often it repeats it."""
    if values.size == 0 or (values != values.flat[0]).any():
        raise InputError(f"{name} is {values.ravel()[:3].tolist()}. Give one value for the file.")
    return values.item(0)


def positive_scalar(name: str, value: Any, *, allow_zero: bool = False) -> float:
    values = np.unique(numbers(name, value, np.float64))
    if len(values) != 1 or not 0 <= values[0] < math.inf or (values[0] == 0 and not allow_zero):
        wanted = "number of zero or more" if allow_zero else "positive number"
        raise InputError(f"{name} is {values[:3].tolist()}. Give one finite, {wanted}.")
    return float(values[0])


def why_impossible_trigger(trigger_s: Floats) -> str | None:
    """Says why these triggers [observation] cannot be flight times in seconds, if they cannot.

    An infinite trigger is left alone, because it makes just its own fix `invalid`.
    """
    size_s = abs(trigger_s)
    impossible = (size_s > LONGEST_TRIGGER_S) & (size_s < math.inf)
    if not impossible.any():
        return None
    row = int(impossible.argmax())
    if size_s[row] > _EARLIEST_DATE_S:
        cause = "It looks like a date or a clock's reading. The time of a capture is time_s"
    elif trigger_s[row] in (-1, -999, -9999) or impossible.mean() < 0.5:
        cause = "If it marks a capture without a trigger, give NaN instead"
    else:
        unit = "nanoseconds or samples" if np.median(size_s[impossible]) > 10 else "microseconds"
        cause = f"It is probably in {unit}. Convert it to seconds"
    where = f" for observation {row}" if len(trigger_s) > 1 else ""
    return (
        f"trigger_s is {trigger_s[row]:.6g}{where}, but it must be a flight time in seconds, "
        f"counted from the transmission, and so at most {LONGEST_TRIGGER_S:g}. {cause}."
    )


def require_possible_trigger(values: Any) -> None:
    if problem := why_impossible_trigger(numbers("trigger_s", values, np.float64).reshape(-1)):
        raise InputError(problem)
