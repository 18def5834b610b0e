"""A shortcut for the usual single request: a small, uncompressed file as `numpy.savez` writes it.

The general reader opens a stream for each array, which for one observation takes longer than the
fix. This takes the arrays straight from the body. It never refuses a file: whatever is unusual is
left to the general reader, which also words the errors.
"""

import io
import struct
import zipfile
import zlib
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localizer.radio.observations import Csi, Observations, PowerMaps
from rmstore.formats.files.npz import read_header

_MAX_BODY_BYTES = 256 * 1024
_KEYS = {f"{field.name}.npy": field.name for kind in (PowerMaps, Csi) for field in fields(kind)}
_UNUSED = {f"{key}.npy" for key in ("device", "captured_at", "time_s", "station_sigma_s")}
# A member's local header ends with the lengths of two fields that come before its data.
_LOCAL_HEADER = struct.Struct("<26xHH")


def read_small_plain_file(body: bytes) -> Observations | None:
    """Return the body's observations, or None if it needs the general reader."""
    if len(body) > _MAX_BODY_BYTES:
        return None
    try:
        members = zipfile.ZipFile(io.BytesIO(body)).infolist()
        if len(members) > len(_KEYS):
            return None
        used = (one for one in members if one.filename not in _UNUSED)
        arrays = {_KEYS[one.filename]: _array(body, one) for one in used}
        return Observations.from_arrays(arrays) if _is_one_observation(arrays) else None
    except Exception:  # On damage, zipfile and NumPy raise nearly every built-in exception.
        return None


def _is_one_observation(arrays: dict[str, NDArray[Any]]) -> bool:
    """Whether the samples leave no doubt about their axes. Only the general reader infers them."""
    if "csi" in arrays:
        return arrays["csi"].ndim == 4 and len(arrays["csi"]) == 1
    return arrays["power"].shape[:-2] in ((), (1,))


def _array(body: bytes, member: zipfile.ZipInfo) -> NDArray[Any]:
    lengths = _LOCAL_HEADER.unpack_from(body, member.header_offset)
    start = member.header_offset + _LOCAL_HEADER.size + sum(lengths)
    content = body[start : start + member.file_size]
    if member.compress_type != zipfile.ZIP_STORED or zlib.crc32(content) != member.CRC:
        raise ValueError("compressed or damaged")
    header = read_header(stream := io.BytesIO(content), member.filename, or_text=True)
    values = np.frombuffer(content, header.dtype, offset=stream.tell())
    # The copy is writable like any other observation, so the kernels need no second compilation.
    return values.reshape(header.shape, order="F" if header.fortran_order else "C").copy()
