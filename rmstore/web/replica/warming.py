"""Warming up a loaded version before it gets requests, and measuring its memory."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from localizer.radio.simulation import simulate
from localizer.radio.sounder import Condition
from rmstore.store import LoadedVersion

_CONDITIONS = (Condition(), Condition(synchronized=False))


def warm_up(loaded: LoadedVersion) -> None:
    """Locate a few simulated observations with each model, so that no request waits to compile."""
    rng, cells = np.random.default_rng(0), np.array([0, len(loaded.radio_map) // 2])
    for trained in loaded.trained.values():
        for condition in _CONDITIONS:
            observations = simulate(loaded.radio_map, cells, trained.sounder, condition, rng)
            loaded.localizer.locate_all(observations, method=trained.method, threads=1)


def array_bytes(root: object) -> int:
    """Add up the arrays and tensors that an object holds. They are nearly all of its memory."""
    total, seen, waiting = 0, set(), [root]
    while waiting:
        item = waiting.pop()
        if id(item) in seen or isinstance(item, type | ModuleType):
            continue
        seen.add(id(item))
        if isinstance(item, np.ndarray) and isinstance(item.base, np.ndarray):
            waiting.append(item.base)
        elif isinstance(size_bytes := getattr(item, "nbytes", None), int):
            total += size_bytes
        else:
            waiting.extend(_parts(item))
    return total


def _parts(item: Any) -> Any:
    if isinstance(item, Mapping):
        return item.values()
    return item if isinstance(item, list | tuple) else getattr(item, "__dict__", {}).values()
