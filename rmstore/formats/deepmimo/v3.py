"""Reads DeepMIMO v3: `params.mat`, and per station the chunks `BS<b>_UE_<first>-<end>.mat`."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from localizer.arrays import Floats
from localizer.maps.survey import Survey
from rmstore.errors import FormatError
from rmstore.formats import limits
from rmstore.formats.files.folder import File, Folder
from rmstore.formats.files.matlab import load_mat
from rmstore.formats.read_errors import optional_file, parsing, survey_warning
from rmstore.formats.survey.assembly import Position, flat_survey, joined, position_of
from rmstore.formats.survey.contents import NO_STATION_REMEDY, Contents, Reading, Transmitter

CHUNK = r"BS(\d+)_UE_(\d+)-(\d+)\.mat"
_KIND = "part of a DeepMIMO v3 scenario"
_ROWS = (
    "phase_deg",
    "delay_s",
    "power_db",
    "aoa_azimuth_deg",
    "aoa_zenith_deg",
    "aod_azimuth_deg",
    "aod_zenith_deg",
)


@dataclass(frozen=True, kw_only=True)
class Params:
    """What a scenario's parameter file says. DeepMIMO v2 has the same file."""

    carrier_hz: float
    tx_power_dbm: float | None
    stations: int
    receivers: int


def read_params(file: File) -> Params:
    values = load_mat(file)
    with parsing(file, "the parameter file of a DeepMIMO scenario"):
        grids = np.reshape(values.get("user_grids", []), (-1, 3)).astype(float)
        power_dbm = values.get("transmit_power")
        return Params(
            carrier_hz=float(values["carrier_freq"].item()),
            tx_power_dbm=None if power_dbm is None else float(power_dbm.item()),
            stations=int(np.ravel(values.get("num_BS", 0))[0]),
            receivers=int(((grids[:, 1] - grids[:, 0] + 1) * grids[:, 2]).sum()),
        )


def contents(folder: Folder) -> Contents:
    params = read_params(folder.require(r"params\.mat", "params.mat", or_above=True))
    chunks: dict[int, list[tuple[int, int, File]]] = defaultdict(list)
    for match in folder.matches(CHUNK):
        chunks[int(match[1])].append((int(match[2]), int(match[3]), File(folder, match.string)))
    if not chunks:
        raise FormatError(
            f"{folder.shown} has the params.mat of a DeepMIMO v3 scenario but no file like "
            "BS1_UE_0-1000.mat. Download the whole scenario."
        )
    return Contents(
        format="deepmimo-v3",
        transmitters=[
            Transmitter(
                name=f"BS{number}",
                aliases=(str(number),),
                read=partial(_read, folder, params, number, chunks[number]),
            )
            for number in sorted(chunks)
        ],
    )


def _read(
    folder: Folder, params: Params, number: int, chunks: list[tuple[int, int, File]]
) -> Reading:
    reached = 0
    for first, end, file in chunks:
        if first != reached:
            raise FormatError(
                f"{file} starts at receiver {first}, but the chunks before it end at {reached}. "
                "Put every chunk of one download into the folder, and no others."
            )
        reached = end
    limits.require_at_most(reached, limits.MAX_RECEIVERS, "receivers", str(folder.shown))
    survey = joined([_chunk(file, end - first) for first, end, file in chunks])
    if reached < params.receivers:
        survey_warning(
            f"{folder.shown} has {reached:,} of the {params.receivers:,} receivers that params.mat "
            f"lists. The last chunk of BS{number} is probably missing."
        )
    station_m = survey.station_position_m or _station_from_links_m(folder, number)
    return Reading(
        survey=replace(survey, station_position_m=station_m, carrier_hz=params.carrier_hz),
        tx_power_dbm=params.tx_power_dbm,
    )


def _chunk(file: File, receivers: int) -> Survey:
    values = load_mat(file)
    with parsing(file, _KIND):
        cells = values["channels_VV" if "channels_VV" in values else "channels"]
        position_m = values["rx_locs"][:, :3]
        if not len(cells) == len(position_m) == receivers:
            raise ValueError(f"{len(cells)} channels, {len(position_m)} positions, not {receivers}")
        each = [_paths(cell) for cell in cells]
        rows = np.concatenate(each, axis=1)
        counts = np.array([paths.shape[1] for paths in each])
        survey = flat_survey(position_m, counts, dict(zip(_ROWS, rows, strict=True)))
        if "tx_loc" not in values:
            return survey
        return replace(survey, station_position_m=position_of(values["tx_loc"].ravel()))


def _paths(cell: Any) -> Floats:
    """Returns one receiver's matrix [quantity, path].

    DeepMIMO's Python converter wraps each struct in a MATLAB cell, and its MATLAB one may not.
    """
    while isinstance(cell, list):
        (cell,) = cell
    paths = cell["p"] if isinstance(cell, dict) else cell
    if paths.size == 0:
        return np.empty((len(_ROWS), 0), np.float32)
    return (paths.T if len(paths) == 1 else paths)[: len(_ROWS)]


def _station_from_links_m(folder: Folder, number: int) -> Position | None:
    """Reads the station's position from the file of links between stations, if there is one."""
    if file := folder.find(rf"BS{number}_BS\.mat"):
        with optional_file(NO_STATION_REMEDY), parsing(file, _KIND):
            return position_of(load_mat(file)["rx_locs"][number - 1, :3])
    return None
