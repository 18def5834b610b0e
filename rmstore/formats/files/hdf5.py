"""Lists the arrays of an HDF5 file, which is also the format of MATLAB's `-v7.3` files."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from rmstore.formats import limits
from rmstore.formats.files.variables import (
    InMemory,
    Unreadable,
    Variable,
    complex_fields,
    flattened,
    text_rows,
    unreadable_class,
)

_DEEPEST_LEVEL = 6
_MOST_ENTRIES = 20_000
_COMPRESSION_RATIO = 1100  # A dataset that claims more than this was never written.
_SMALL_BYTES = 2**20
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


class _Dataset(Variable):
    """A dataset of numbers. MATLAB stores its axes in reverse, which `reverse` undoes."""

    def __init__(self, dataset: h5py.Dataset, *, reverse: bool) -> None:
        self._dataset, self._step = dataset, -1 if reverse else 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self._dataset.shape[:: self._step]

    @property
    def stored_dtype(self) -> np.dtype[Any]:
        return self._dataset.dtype

    def stored(self) -> "_Dataset":
        return self

    def __getitem__(self, index: Any) -> NDArray[Any]:
        if index is not ...:
            index = (*index, *[slice(None)] * (len(self.shape) - len(index)))[:: self._step]
        values = self._dataset[index]
        return values.T if self._step < 0 else values


class _Loaded(Variable):
    """Text, or a MATLAB cell array. It is loaded when it is first asked about."""

    def __init__(self, dataset: h5py.Dataset, name: str, source: str, max_bytes: int) -> None:
        self._dataset, self._name, self._source, self._max_bytes = dataset, name, source, max_bytes

    @cached_property
    def _array(self) -> Variable:
        dataset = self._dataset
        if h5py.check_string_dtype(dataset.dtype):
            return InMemory(np.array(dataset.asstr(errors="replace")[...], str))
        if not h5py.check_ref_dtype(dataset.dtype):
            return InMemory(text_rows(dataset[...].T))
        items, total = [], 0
        for reference in dataset[...].ravel():
            item = dataset.file[reference]
            if not isinstance(item, h5py.Dataset) or h5py.check_ref_dtype(item.dtype):
                return unreadable_class(self._name, self._source)
            variable = _variable(item, self._name, self._source, self._max_bytes)
            total += variable.size * variable.dtype.itemsize
            limits.require_at_most(total, self._max_bytes, "bytes unpacked", self._source)
            items.append(variable.read())
        return next(flattened(self._name, items, self._source))[1]

    @property
    def shape(self) -> tuple[int, ...]:
        return self._array.shape

    @property
    def stored_dtype(self) -> np.dtype[Any]:
        return self._array.stored_dtype

    def stored(self) -> Any:
        return self._array.stored()


def variables_of(file: h5py.File, source: str, max_bytes: int) -> dict[str, Variable]:
    """Returns datasets and attributes by path, such as `run/csi`. Links are never followed."""
    variables: dict[str, Variable] = {}
    for count, (path, node) in enumerate(_walk(file, "", _DEEPEST_LEVEL)):
        limits.require_at_most(count, _MOST_ENTRIES, "or more datasets and groups", source)
        if isinstance(node, h5py.Dataset):
            variables[path] = _variable(node, path, source, max_bytes)
        elif node is None:
            variables[path] = _elsewhere(path, source)
        if node is not None and "MATLAB_class" not in node.attrs:
            for name in node.attrs:
                variables.setdefault(f"{path}/{name}".lstrip("/"), _attribute(node, name, source))
    return variables


def _walk(node: Any, path: str, levels: int) -> Iterator[tuple[str, Any]]:
    """Yields each group and dataset with its path, and None for each link."""
    yield path, node
    for name in node if isinstance(node, h5py.Group) and levels else ():
        inner = f"{path}/{name}".lstrip("/")
        if not isinstance(node.get(name, getlink=True), h5py.HardLink):
            yield inner, None
        elif not name.startswith("#"):  # MATLAB keeps the elements of cell arrays in #refs#.
            yield from _walk(node[name], inner, levels - 1)


def _variable(dataset: h5py.Dataset, name: str, source: str, max_bytes: int) -> Variable:
    if dataset.is_virtual or dataset.external:
        return _elsewhere(name, source)
    if dataset.shape is None or "MATLAB_empty" in dataset.attrs:
        return InMemory(np.empty((0, 0)))
    if dataset.nbytes > _SMALL_BYTES + _COMPRESSION_RATIO * dataset.id.get_storage_size():
        return Unreadable(f"{name!r} in {source} was created but not written. Save it again.")
    matlab_class = _matlab_class(dataset)
    is_text = matlab_class == "char" or h5py.check_string_dtype(dataset.dtype)
    if (is_text or h5py.check_ref_dtype(dataset.dtype)) and dataset.nbytes <= max_bytes:
        return _Loaded(dataset, name, source, max_bytes)
    is_numeric = dataset.dtype.kind in "biufc" or complex_fields(dataset.dtype)
    if is_numeric and (not matlab_class or matlab_class.startswith(_MATLAB_NUMBERS)):
        return _Dataset(dataset, reverse=bool(matlab_class))
    return unreadable_class(name, source)


def _matlab_class(dataset: h5py.Dataset) -> str:
    stated = dataset.attrs.get("MATLAB_class", "")
    return stated.decode(errors="replace") if isinstance(stated, bytes) else str(stated)


def _attribute(node: Any, name: str, source: str) -> Variable:
    try:
        value = np.asarray(node.attrs[name])
    except (OSError, TypeError):  # h5py cannot convert every type that HDF5 has.
        return unreadable_class(name, source)
    return InMemory(value) if value.dtype.kind in "biufcSU" else unreadable_class(name, source)


def _elsewhere(name: str, source: str) -> Unreadable:
    return Unreadable(
        f"{name!r} in {source} is a link to data elsewhere, and links are never followed. "
        "Give the file and variable that hold the data."
    )
