"""Reads rays from matrices with a row per receiver and a column per path.

They may be in a MATLAB, HDF5 or `.npz` file. Variables are named as a ray table's columns are, and
the matrices are turned into the rows of such a table.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rmstore.errors import FormatError
from rmstore.formats import limits
from rmstore.formats.files.array_file import ArrayFile
from rmstore.formats.files.variables import InMemory, Variable
from rmstore.formats.ray_table.columns import TX, Column, ColumnNames, normalized
from rmstore.formats.ray_table.delimited_text import Block
from rmstore.formats.ray_table.ignored_columns import places_to_watch
from rmstore.formats.ray_table.rows import gather
from rmstore.formats.ray_table.table import contents_of
from rmstore.formats.survey.assembly import position_of
from rmstore.formats.survey.contents import Contents, Reading

_BLOCK_RAYS = 2**16
_PER_RECEIVER = ("x_m", "y_m", "z_m", TX)
_HOW_TO_READ = (
    "A file of matrices needs a row per receiver and a column per path; --column position_m=NAME "
    "reads x, y and z from one matrix. Or save the rays as a ray table, in CSV or Parquet."
)


def matrix_contents(file: ArrayFile, names: ColumnNames) -> Contents:
    variables = _by_heading(file, names)
    headings = list(variables)
    try:
        columns = names.resolve(headings, "It")
    except FormatError as error:
        problem = str(error).replace("no column for", "no variable for")
        raise FormatError(
            f"{file.name} is no known survey as it stands. "
            f"{problem.replace('its columns', 'its variables')} {_HOW_TO_READ}"
        ) from None
    arrays = {key: _values(file, variables[one.heading], one) for key, one in columns.items()}
    shape = _shape(arrays)
    limits.require_at_most(shape[0] * shape[1], limits.MAX_RAYS, "rays", file.name)
    matrices = []
    for key, values in arrays.items():
        if (matrix := _as_matrix(values, shape, key in _PER_RECEIVER)) is None:
            raise FormatError(
                f"{file.name}: {columns[key].heading!r} has shape {values.shape}, but there are "
                f"{shape[0]:,} positions with {shape[1]:,} delays each. {_HOW_TO_READ}"
            )
        matrices.append(matrix)
    ignored = []
    for place in places_to_watch(headings, [one.place for one in columns.values()]):
        variable = variables[headings[place]]
        if variable.size in (shape[0], shape[0] * shape[1]) and variable.dtype.kind in "biufU":
            if (matrix := _as_matrix(variable.read(), shape, True)) is None:
                continue
            ignored.append(headings[place])
            matrices.append(matrix)
    readings = gather(_blocks(matrices, shape), columns, ignored, file.name)
    described = {tx: _with_station(one, variables) for tx, one in readings.items()}
    return contents_of(described if len(readings) == 1 else readings, "ray-matrices")


def _by_heading(file: ArrayFile, names: ColumnNames) -> dict[str, Variable]:
    """A struct's field goes by its own name, unless that is ambiguous or the user gave its path."""
    readable = dict(file.readable())
    uses = Counter(path.rpartition("/")[2] for path in readable)
    variables = {}
    for path, variable in readable.items():
        field = path.rpartition("/")[2]
        is_plain = uses[field] == 1 and not names.was_given(path)
        variables[field if is_plain else path.replace("/", ".")] = variable
    wanted = names.position or "position_m"
    heading = next((one for one in variables if normalized(one) == normalized(wanted)), None)
    if heading is None and names.position:
        raise FormatError(f"{file.name} has no variable {wanted!r}, only {file.listed()}.")
    if heading is not None:
        variables |= _coordinates(file, heading, variables.pop(heading))
    return variables


def _coordinates(file: ArrayFile, heading: str, variable: Variable) -> dict[str, Variable]:
    shape = variable.shape
    if len(shape) != 2 or not {2, 3} & {*shape}:
        raise FormatError(
            f"{file.name}: {heading!r} has shape {shape}. Give a row of x, y and z per receiver."
        )
    limits.require_at_most(max(shape), limits.MAX_RECEIVERS, "receivers", file.name)
    by_axis = variable.read().T if shape[1] in (2, 3) else variable.read()
    return {f"{axis}_m": InMemory(one) for axis, one in zip("xyz", by_axis, strict=False)}


def _values(file: ArrayFile, variable: Variable, column: Column) -> NDArray[Any]:
    limits.require_at_most(variable.size, limits.MAX_RAYS, "values in one matrix", file.name)
    if variable.dtype.kind not in ("iufUS" if column.conversion.quantity == TX else "iuf"):
        raise FormatError(
            f"{file.name}: {column.heading!r} holds {variable.dtype} values. Give real numbers; "
            "from a complex gain g, the power in dB is 20 * log10(abs(g))."
        )
    return variable.read()


def _shape(arrays: Mapping[str, NDArray[Any]]) -> tuple[int, int]:
    """Returns the number of receivers, and of slots per receiver."""
    x_m, delay_s = arrays["x_m"], arrays["delay_s"]
    if x_m.shape == delay_s.shape and delay_s.ndim == 2 and 1 not in delay_s.shape:
        return delay_s.shape[0], delay_s.shape[1]  # The position is repeated for each path.
    return x_m.size, delay_s.size // max(x_m.size, 1)


def _as_matrix(
    values: NDArray[Any], shape: tuple[int, int], per_receiver: bool
) -> NDArray[Any] | None:
    """Returns the values as [receiver, slot], or None if their shape does not allow that."""
    receivers, slots = shape
    if per_receiver and values.size in (1, receivers):
        return np.broadcast_to(values.reshape(-1, 1), shape)
    if values.size != receivers * slots:
        return None
    if values.shape[-1:] == (slots,) or 1 in shape:  # A grid of receivers may have two axes.
        return values.reshape(shape)
    return values.T if values.shape == (slots, receivers) else None


def _blocks(matrices: list[NDArray[Any]], shape: tuple[int, int]) -> Iterator[Block]:
    """Yields the matrices as a table's rows, each numbered by the matrix row that it is from."""
    receivers, slots = shape
    step = max(1, _BLOCK_RAYS // max(slots, 1))
    for start in range(0, receivers if slots else 0, step):
        parts = [one[start : start + step].ravel() for one in matrices]
        cells = [pa.array(one.astype(str if one.dtype.kind in "US" else float)) for one in parts]
        yield 1 + start + np.arange(len(parts[0])) // slots, cells


def _with_station(reading: Reading, variables: Mapping[str, Variable]) -> Reading:
    def stated(name: str, size: int) -> NDArray[Any] | None:
        variable = variables.get(name)
        fits = variable is not None and variable.size == size and variable.dtype.kind in "iuf"
        return variable.read().ravel() if variable and fits else None

    position_m, carrier_hz = stated("station_position_m", 3), stated("carrier_hz", 1)
    survey = replace(
        reading.survey,
        station_position_m=None if position_m is None else position_of(position_m),
        carrier_hz=None if carrier_hz is None else float(carrier_hz[0]),
    )
    return replace(reading, survey=survey)
