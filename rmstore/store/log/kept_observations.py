"""Observations kept with their fixes, each as a small self-describing safetensors blob."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

from localizer.radio.observations import Observations

# The true position has columns of its own in the log, and may be reported later.
_TRUTH = ("x_m", "y_m")
_TEXT = "element_pattern"


def pack_observations(observations: Observations) -> NDArray[np.uint8]:
    """Encode each observation as one row of bytes, giving an array [observation, byte]."""
    arrays = {k: v for k, v in observations.to_arrays().items() if k not in _TRUTH}
    if "csi" in arrays:  # Older safetensors has no complex type.
        arrays["csi"] = np.ascontiguousarray(arrays["csi"]).view(np.float32)
    if _TEXT in arrays:  # Safetensors holds no text, so it is kept as its UTF-8 bytes.
        arrays[_TEXT] = np.frombuffer(arrays[_TEXT].item().encode(), np.uint8)
    own = [name for name in observations.PER_OBSERVATION if name in arrays]
    blobs = (
        _save(arrays | {name: arrays[name][row : row + 1] for name in own})
        for row in range(len(observations))
    )
    return np.frombuffer(b"".join(blobs), np.uint8).reshape(len(observations), -1)


def unpack_observations(blobs: Iterable[bytes]) -> list[tuple[list[int], Observations]]:
    """Decode blobs, and join those with the same settings and shapes into batches.

    Returns each batch with the indices that its observations have in `blobs`.
    """
    groups: dict[tuple[Any, ...], dict[int, Observations]] = {}
    for place, blob in enumerate(blobs):
        arrays = safetensors.numpy.load(bytes(blob))
        if "csi" in arrays:
            arrays["csi"] = arrays["csi"].view(np.complex64)
        if _TEXT in arrays:
            arrays[_TEXT] = np.array(arrays[_TEXT].tobytes().decode())
        # Files with an impossible trigger are refused, but one that is in the log must still open.
        trigger_s = arrays.pop("trigger_s", np.array([np.nan]))
        one = Observations.from_arrays(arrays).with_values(trigger_s=trigger_s)
        form = tuple(
            (name, np.shape(value) if name in one.PER_OBSERVATION else np.array(value).tobytes())
            for name, value in sorted(vars(one).items())
            if value is not None
        )
        groups.setdefault(form, {})[place] = one
    return [(list(one), Observations.concatenate(list(one.values()))) for one in groups.values()]


def _save(arrays: dict[str, NDArray[Any]]) -> bytes:
    return safetensors.numpy.save({k: np.asarray(v, order="C") for k, v in arrays.items()})
