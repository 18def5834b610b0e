"""A panel described in a small TOML file, with its band if the file gives one."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from localizer.errors import InputError
from localizer.radio.panel import Panel
from rmstore.errors import FormatError
from rmstore.formats.read_errors import parsing

_MAX_BYTES = 1 << 20
_COUNTS = ("rows", "columns", "slants", "subcarriers")
_GRID_KEYS = ("rows", "columns", "slants", "row_spacing_wavelengths", "column_spacing_wavelengths")
_PORT_KEYS = ("antenna_position_m", "antenna_slant_deg")
_SHARED_KEYS = ("element_pattern", "downtilt_deg", "carrier_hz")
_BAND_KEYS = ("bandwidth_hz", "subcarriers")
_KEYS = (*_GRID_KEYS, *_PORT_KEYS, *_SHARED_KEYS, *_BAND_KEYS)


@dataclass(frozen=True, kw_only=True)
class PanelFile:
    panel: Panel
    bandwidth_hz: float | None = None
    subcarriers: int | None = None


def read_panel(path: Path) -> PanelFile:
    values = _values(path)
    shared = {key: values[key] for key in _SHARED_KEYS if key in values}
    grid = {key: values[key] for key in _GRID_KEYS if key in values}
    has_ports = "antenna_position_m" in values
    if has_ports == bool(grid) or (grid and not {"rows", "columns"} <= grid.keys()):
        raise FormatError(f"{path} must give either rows and columns, or antenna_position_m.")
    if grid and "antenna_slant_deg" in values:
        raise FormatError(f"{path} has antenna_slant_deg beside rows. Use slants = 1 or 2 instead.")
    try:
        if has_ports:
            slant_deg = values.get("antenna_slant_deg", ())
            panel = Panel(position=values["antenna_position_m"], slant_deg=slant_deg, **shared)
        else:
            panel = Panel.grid(**grid, **shared)
    except InputError as error:
        raise FormatError(f"{path}: {error}") from None
    return PanelFile(panel=panel, **{key: values[key] for key in _BAND_KEYS if key in values})


def _values(path: Path) -> dict[str, Any]:
    """The file's keys, each known and of the right type."""
    with parsing(path, "a TOML file"), path.open("rb") as stream:
        content = stream.read(_MAX_BYTES + 1)
        if len(content) > _MAX_BYTES:
            raise FormatError(f"{path} is too large for a panel. Give the panel's .toml file.")
        values = tomllib.loads(_decoded(content))
    for key, value in values.items():
        if key not in _KEYS:
            raise FormatError(f"{path} has the unknown key {key!r}. Use {', '.join(_KEYS)}.")
        kinds = [int] if key in _COUNTS else [int, float]
        if key not in (*_PORT_KEYS, "element_pattern") and type(value) not in kinds:
            wanted = "a whole number" if key in _COUNTS else "a number"
            raise FormatError(f"{path} has {key} = {value!r}. Give {wanted} without quotes.")
    if values.get("subcarriers", 8) < 8 or not values.get("bandwidth_hz", 1e6) >= 1e4:
        raise FormatError(f"{path} has too narrow a band. Give at least 8 subcarriers, and hertz.")
    return values


def _decoded(content: bytes) -> str:
    """Windows editors add a byte-order mark, or save UTF-16 or a code page.

    Keys and values are plain ASCII, so a byte that is not UTF-8 can only be in a comment.
    """
    is_wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = content.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    return "\n".join(text.replace("\xa0", " ").splitlines())
