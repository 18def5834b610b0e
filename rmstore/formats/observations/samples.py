"""Turns a file's array of samples, block by block, into the standard axes and complex numbers."""

import math
from collections.abc import Generator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from localizer.errors import InputError
from localizer.radio.observations import SAMPLE_AXES
from rmstore.formats.files.variables import InMemory, Variable, join_parts
from rmstore.formats.observations.layout import IQ

_OPTIONAL_AXES = {"csi": {"observation", "snapshot", "antenna"}, "power": {"observation"}}


@dataclass(frozen=True, kw_only=True)
class Samples:
    key: str  # "csi", "power" or "profile"
    variables: tuple[Variable, ...]  # One, or the real and the imaginary part.
    axes: tuple[str, ...]  # As the file has them. An axis that it lacks has length 1.
    interleaved: bool = False  # Whether real and imaginary parts alternate along the subcarriers.
    in_db: bool = False

    def length(self, axis: str) -> int:
        stored = dict(zip(self.axes, self.variables[0].shape, strict=False)).get(axis, 1)
        return stored // 2 if self.interleaved and axis == "subcarrier" else stored

    @property
    def loaded_bytes(self) -> int:
        """Narrow integers grow to four bytes when they become floats."""
        return sum(one.size * max(one.dtype.itemsize, 4) for one in self.variables)

    def with_axis_renamed(self, old: str, new: str) -> Self:
        return replace(self, axes=tuple(new if name == old else name for name in self.axes))

    def blocks(self, rows: int) -> Generator[NDArray[Any], None, None]:
        """Yields the samples of `rows` observations at a time, with all the standard axes."""
        if rows >= self.length("observation"):
            yield self._arranged([one.read() for one in self.variables])
            return
        axis = self.axes.index("observation")
        with ExitStack() as streams:
            each = [
                streams.enter_context(closing(one.blocks(axis, rows))) for one in self.variables
            ]
            yield from map(self._arranged, zip(*each, strict=True))

    def _arranged(self, parts: Any) -> NDArray[Any]:
        values = join_parts(*parts) if len(parts) > 1 else parts[0]
        wanted = [*SAMPLE_AXES[self.key], *[IQ] * (IQ in self.axes)]
        stored = [*self.axes, *(name for name in wanted if name not in self.axes)]
        values = values.reshape(values.shape + (1,) * (len(stored) - values.ndim))
        values = values.transpose([stored.index(name) for name in wanted])
        if self.interleaved:
            return join_parts(values[..., 0::2], values[..., 1::2])
        if IQ in self.axes:
            return join_parts(values[..., 0], values[..., 1])
        with np.errstate(over="ignore"):
            return 10 ** (values / np.float32(10)) if self.in_db else values


def samples_of(
    found: Mapping[str, Variable], named: Mapping[str, int | None], listed: int | None
) -> Samples:
    """Works out the axes of the samples, from those that the user `named` or from their shape.

    `listed` is the number of frequencies or delays that the file lists, if it does. CSI with three
    unnamed axes comes back as separate observations; the caller may decide that it is one.
    """
    key = "csi" if next(iter(found)).startswith("csi") else "power"
    variables = tuple(found.values())
    if any(named.values()):
        variables = tuple(_reshaped(one, named) for one in variables)
    first = variables[0]
    if any(one.dtype.kind not in "biufc" or one.shape != first.shape for one in variables):
        raise InputError(f"{' and '.join(found)} must be numbers in one rectangular shape.")
    if not first.size:
        raise InputError(f"It holds no observations: {key} has shape {first.shape}.")
    if len(variables) > 1 and "c" in {one.dtype.kind for one in variables}:
        raise InputError("csi_real and csi_imag hold complex numbers. Give csi itself instead.")
    is_real = key == "csi" and len(variables) == 1 and first.dtype.kind != "c"
    axes = tuple(named) or _usual_axes(key, first.shape, is_real)
    samples = Samples(key=key, variables=variables, axes=axes, in_db="power_db" in found)
    if is_real:
        samples = _with_parts(samples, listed)
    _require_axes(samples, is_real, listed)
    return samples


def _usual_axes(key: str, shape: tuple[int, ...], is_real: bool) -> tuple[str, ...]:
    parts = (IQ,) if is_real and shape[-1:] == (2,) else ()
    standard = SAMPLE_AXES[key]
    count = len(shape) - len(parts)
    if key == "csi" and count == 3:
        return ("observation", *standard[2:], *parts)
    if count not in (len(standard), len(standard) - 1):
        raise InputError(
            f"{key} has shape {shape}. Give it the axes [{', '.join(standard)}], or name those "
            f"that it has, as in --axes {','.join(standard[-2:])}."
        )
    return (*standard[-count:], *parts)


def _reshaped(variable: Variable, named: Mapping[str, int | None]) -> Variable:
    """Gives a flat array the lengths that the user stated. The last axis varies fastest."""
    lengths = [2 if name == IQ else length for name, length in named.items()]
    if len(lengths) == len(variable.shape) and all(
        given in (None, stored) for given, stored in zip(lengths, variable.shape, strict=True)
    ):
        return variable
    known = math.prod(filter(None, lengths))
    fits = variable.size % known == 0 if None in lengths else variable.size == known
    if variable.size not in variable.shape or lengths.count(None) > 1 or not fits:
        raise InputError(
            f"The samples have shape {variable.shape}, which does not fit the lengths in --axes. "
            "For a flat array, give the length of every axis but one; its size must be a "
            f"multiple of their product, {known:,}. Otherwise it was cut, or a length is wrong."
        )
    return InMemory(variable.stored()[...].reshape([length or -1 for length in lengths]))


def _with_parts(samples: Samples, listed: int | None) -> Samples:
    """Finds where real-valued CSI keeps its real and imaginary parts."""
    axes, variable = samples.axes, samples.variables[0]
    if IQ not in axes and len(variable.shape) == len(axes) + 1 and variable.shape[-1] == 2:
        return replace(samples, axes=(*axes, IQ))
    if IQ in axes and len(axes) == len(variable.shape):
        return samples
    interleaved = replace(samples, axes=tuple(a for a in axes if a != IQ), interleaved=True)
    # Only 16-bit integers are interleaved by custom. Others may hold all real parts first.
    is_usual = variable.dtype.kind == "i" and variable.dtype.itemsize == 2
    is_said = ("subcarrier", IQ) in pairwise(axes)
    stored = replace(interleaved, interleaved=False).length("subcarrier")
    if stored % 2 == 0 and (is_said or (is_usual and listed in (None, stored // 2))):
        return interleaved
    example = ",".join(interleaved.axes).replace("subcarrier", f"subcarrier,{IQ}")
    raise InputError(
        f"csi holds real numbers of shape {variable.shape}. Save the complex channel estimates, or "
        f"say where their real and imaginary parts are: --axes {example} if they alternate, or "
        "--variable csi_real=NAME --variable csi_imag=NAME."
    )


def _require_axes(samples: Samples, is_real: bool, listed: int | None) -> None:
    key, axes, shape = samples.key, samples.axes, samples.variables[0].shape
    standard = SAMPLE_AXES[key]
    allowed = {*standard, *[IQ] * is_real}
    # MATLAB drops last axes of length 1, so there may be more names than the array has axes.
    if (
        not set(standard) - _OPTIONAL_AXES[key] <= set(axes) <= allowed
        or len(axes) < len(shape)
        or not set(axes[len(shape) :]) <= _OPTIONAL_AXES[key]
        or (IQ in axes and samples.length(IQ) != 2)
    ):
        raise InputError(
            f"{key} has shape {shape}, which does not fit --axes {','.join(axes)}. Name each of "
            f"its axes in order, from {', '.join(standard)}"
            f"{f' and {IQ}, which has length 2' * is_real}."
        )
    if listed not in (None, length := samples.length(standard[-1])):
        raise InputError(
            f"The file lists {listed} {standard[-1]}s, but {key} has {length}: its shape is "
            f"{shape}, read as {','.join(axes)}. Give the order of its axes with --axes."
        )
