"""Tells an observation file from a survey, since both may be NumPy, MATLAB or HDF5 files."""

import os
from pathlib import Path

from rmstore.formats.files.array_file import ArrayFile, array_format, first_bytes, open_arrays
from rmstore.formats.limits import MAX_FILE_BYTES
from rmstore.formats.read_errors import parsing

_OBSERVATION_KEYS = ("csi", "csi_real", "bandwidth_hz", "snapshots")
_SURVEY_KEYS = ("aod_azimuth_deg", "aod_azimuth_rad")


def holds_observations(path: Path) -> bool:
    if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises on a name that is too long.)
        return False
    with parsing(path, "a survey or an observation file"):
        if (format := array_format(first_bytes(path))) is None:
            return False
        with open_arrays(path, str(path), format, MAX_FILE_BYTES) as file:
            return are_observations(file)


def are_observations(file: ArrayFile) -> bool:
    """Goes by the variables' names, or else by whether one of them could be samples."""
    if any(map(file.named, _SURVEY_KEYS)):
        return False
    if file.format == "npz" and any("/" in path for path in file.variables):
        return False  # A zipped folder.
    if any(map(file.named, _OBSERVATION_KEYS)):
        return True
    return any(
        len(one.shape) >= 3 and (file.format == "npy" or one.dtype.kind == "c" or path == "power")
        for path, one in file.readable()
    )
