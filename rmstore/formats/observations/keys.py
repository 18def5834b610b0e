"""Finds which variable of a file holds which key of an observation file."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localizer.errors import InputError
from localizer.radio.given_arrays import numbers, observation_warning
from localizer.radio.observations import Csi, PowerMaps
from rmstore.formats.files.array_file import BARE, ArrayFile
from rmstore.formats.files.variables import InMemory, Variable
from rmstore.formats.observations.layout import (
    CSI_PARTS,
    GRID_KEYS,
    ObservationLayout,
    keys_of,
    spellings,
)

# The ways in which a file can hold its samples. The standard ones come first.
_SAMPLE_KEYS = (("csi",), ("power",), CSI_PARTS, ("power_db",))
# A value per observation, which tells how many there are even where the value itself is not used.
_COUNTING_KEYS = (*Csi.PER_OBSERVATION, "time_s", "device")


@dataclass(frozen=True)
class Keyed:
    """The variable that holds a key, and the factor that converts it to the key's unit."""

    variable: Variable
    factor: float = 1.0

    def read(self, key: str) -> NDArray[Any]:
        values = self.variable.read()
        return values if self.factor == 1 else numbers(key, values, np.float64) * self.factor


class Keys:
    """The keys of one file. Finding them reads no values."""

    def __init__(self, file: ArrayFile, layout: ObservationLayout) -> None:
        self._file, self._layout, self._group = file, layout, ""
        paths = self._sample_paths()
        self._group = next(iter(paths.values())).rpartition("/")[0]
        self.samples = {key: file.variables[path] for key, path in paths.items()}
        is_csi = next(iter(paths)).startswith("csi")
        self.kind: type[Csi | PowerMaps] = Csi if is_csi else PowerMaps
        self.profile = None if is_csi else self.find("profile")
        self.others = {key: found for key in keys_of(self.kind) if (found := self.find(key))}
        given = {*layout.values, *layout.variables}
        # A spacing that the user gives replaces the file's list of frequencies or delays.
        if given & spellings(GRID_KEYS[self.kind][0]).keys():
            self.others.pop("frequency_hz" if is_csi else "delay_s", None)
        if "trigger_s" not in self.others:
            self._warn_of_unread_trigger()

    def find(self, key: str) -> Keyed | None:
        """Takes what the user gave first, and otherwise the file's variable of that name."""
        names = spellings(key)
        for name in names.keys() & self._layout.values.keys():
            return Keyed(InMemory(self._layout.values[name]), names[name])
        for name in sorted(names, key=lambda one: one not in self._layout.variables):
            if path := self._path(name):
                return Keyed(self._file.variables[path], names[name])
        return None

    def counts(self) -> list[int]:
        """Returns the lengths of the arrays that have a value per observation."""
        paths = {path for key in _COUNTING_KEYS if key != "csi" for path in self._file.named(key)}
        used = [one.variable.size for key, one in self.others.items() if key in _COUNTING_KEYS]
        return used + [one.size for path, one in self._file.readable() if path in paths]

    def _path(self, key: str) -> str | None:
        name = self._layout.variables.get(key, key)
        paths = self._file.named(name)
        if len(paths) > 1:  # A file with several runs has each run's keys beside its samples.
            paths = [path for path in paths if path == f"{self._group}/{name}"] or paths
        if len(paths) > 1:
            raise InputError(
                f"It has {len(paths)} variables called {name!r}, such as {paths[0]} and "
                f"{paths[1]}. Choose one with --variable {key}={paths[0]}."
            )
        if not paths and key in self._layout.variables:
            raise InputError(f"It has no variable {name!r}, only {self._file.listed()}.")
        return paths[0] if paths else None

    def _sample_paths(self) -> dict[str, str]:
        if self._file.format in ("npy", "raw"):
            given = {*self._layout.values, *self._layout.named_axes()}
            is_power = any(name.startswith(("beam", "delay", "bandwidth")) for name in given)
            named = [keys[0] for keys in _SAMPLE_KEYS if keys[0] in self._layout.variables]
            return {named[0] if named else "power" if is_power else "csi": BARE}
        named_ways = [keys for keys in _SAMPLE_KEYS if set(keys) & self._layout.variables.keys()]
        for ways in [named_ways] if named_ways else [_SAMPLE_KEYS[:2], _SAMPLE_KEYS[2:]]:
            found = [{key: path for key in keys if (path := self._path(key))} for keys in ways]
            whole = [
                paths for paths, keys in zip(found, ways, strict=True) if len(paths) == len(keys)
            ]
            if len(whole) == 1:
                return whole[0]
            if whole:
                break
        likeliest = max(self._file.readable(), key=lambda item: item[1].size, default=("NAME",))[0]
        raise InputError(
            f"It needs either 'power' or 'csi', and it has {self._file.listed()}. Save exactly "
            f"one of the two by name, or say which variable holds it: --variable csi={likeliest}."
        )

    def _warn_of_unread_trigger(self) -> None:
        for path in self._file.variables:
            if path.rpartition("/")[2].lower().startswith("trigger"):
                observation_warning(
                    f"{self._file.name} has {path!r} but no trigger_s, so it is read as "
                    f"unsynchronized. To use it, state its unit: --variable trigger_ns={path}, "
                    "or trigger_s, trigger_us or trigger_ms."
                )
