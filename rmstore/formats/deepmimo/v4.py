"""Reads DeepMIMO v4: `params.json`, and a matrix per quantity, transmitter and receiver set."""

import json
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from localizer.arrays import Floats
from localizer.maps.survey import Survey
from rmstore.errors import FormatError
from rmstore.formats import limits
from rmstore.formats.files.folder import File, Folder
from rmstore.formats.files.matlab import load_only_array
from rmstore.formats.files.npz import Header, Npz, read_header, read_values
from rmstore.formats.files.text import Text
from rmstore.formats.read_errors import optional_file, parsing, survey_warning
from rmstore.formats.survey.assembly import (
    HORIZON_DEG,
    Position,
    joined,
    padded_survey,
    position_of,
    with_carrier_phase_deg,
    with_columns,
)
from rmstore.formats.survey.contents import (
    NO_STATION_REMEDY,
    Contents,
    Point,
    Reading,
    Transmitter,
    distinct_names,
    in_natural_order,
    without_station_sets,
)

MATRIX = (
    r"(rx_pos|tx_pos|delay|power|phase|ao[ad]_az|ao[ad]_el)_t(\d+)_tx(\d+)_r(\d+)\.(mat|np[zy])"
)
_REQUIRED = {
    "delay_s": "delay",
    "power_db": "power",
    "aod_azimuth_deg": "aod_az",
    "aod_zenith_deg": "aod_el",
}
_OPTIONAL = {"aoa_azimuth_deg": "aoa_az", "aoa_zenith_deg": "aoa_el", "phase_deg": "phase"}

Link = dict[str, File]  # The matrices of one transmitter and one receiver set, by key.


@dataclass(frozen=True, kw_only=True)
class _Set:
    name: str
    is_tx: bool
    is_rx: bool
    antennas: int


@dataclass(frozen=True, kw_only=True)
class _Params:
    carrier_hz: float
    tracer: str
    sets: dict[int, _Set]


def contents(folder: Folder) -> Contents:
    params = _params(folder.require(r"params\.json", "params.json", or_above=True))
    links: dict[Point, dict[int, Link]] = defaultdict(lambda: defaultdict(dict))
    for match in folder.matches(MATRIX):
        link = links[int(match[2]), int(match[3])][int(match[4])]
        link.setdefault(match[1].lower(), File(folder, match.string))
    if not links:
        raise FormatError(
            f"{folder.shown} has the params.json of a DeepMIMO v4 scenario but none of its "
            "matrices, such as power_t001_tx000_r000.npz. Download the whole scenario."
        )
    tx_sets = {tx_set for tx_set, _ in links}
    if unknown := tx_sets.union(*links.values()) - params.sets.keys():
        raise FormatError(
            f"{folder.shown} has matrices of set {min(unknown)}, which its params.json does not "
            "list. Keep each scenario in a folder of its own."
        )
    names = distinct_names({point: params.sets[point[0]].name for point in sorted(links)}, _stem)
    return Contents(
        format="deepmimo-v4",
        transmitters=[
            Transmitter(
                name=name,
                aliases=(_stem(point),),
                in_file_names=f"set {point[0]} ({_stem(point)})",
                read=partial(_read, folder, params, links, point),
            )
            for point, name in sorted(names.items(), key=lambda item: in_natural_order(item[1]))
        ],
    )


def _params(file: File) -> _Params:
    with parsing(file, "the params.json of a DeepMIMO v4 scenario"):
        params = json.loads(Text.of(file).read())
        sets = {
            int(one["id"]): _Set(
                name=str(one.get("name") or "").strip(),
                is_tx=bool(one["is_tx"]),
                is_rx=bool(one["is_rx"]),
                antennas=int(one.get("num_ant") or 1),
            )
            for one in params["txrx_sets"].values()
        }
        tracing = params["rt_params"]
        tracer = str(tracing.get("raytracer_name", "")).lower()
        return _Params(carrier_hz=float(tracing["frequency"]), tracer=tracer, sets=sets)


def _stem(point: Point) -> str:
    return f"t{point[0]:03}_tx{point[1]:03}"


def _read(
    folder: Folder,
    params: _Params,
    links: dict[Point, dict[int, Link]],
    point: Point,
) -> Reading:
    wanted = [number for number, one in params.sets.items() if one.is_rx and not one.is_tx]
    present = sorted(number for number in wanted if number in links[point])
    if not present:
        raise FormatError(
            f"{folder.shown} links {_stem(point)} to other stations only, and to no receiver "
            "set. Download the whole scenario."
        )
    for number in sorted(set(wanted) - set(present)):
        survey_warning(
            f"{folder.shown} has no matrices {_stem(point)}_r{number:03}: that set is left out."
        )
    if any(params.sets[number].antennas > 1 for number in (point[0], *present)):
        survey_warning(
            f"{folder.shown} was traced with antenna arrays, so its transmitters or receivers may "
            "be single elements. For a radio map, trace with one isotropic element at each end."
        )
    sets = [_link(folder, links[point][n], f"{_stem(point)}_r{n:03}") for n in present]
    limits.require_at_most(
        sum(map(len, sets)), limits.MAX_RECEIVERS, "receivers", str(folder.shown)
    )
    # Some converters take the station's position from the paths, and write zeros for a set that
    # has none. So the position is read from the set with the most paths.
    _, fullest = max(zip((one.rays.offsets[-1] for one in sets), present, strict=True))
    sets = without_station_sets(sets, partial(_all_stations_m, links))
    survey = replace(
        joined(sets),
        station_position_m=_station_m(links[point][fullest]),
        carrier_hz=params.carrier_hz,
    )
    return Reading(survey=_in_our_conventions(survey, params))


def _link(folder: Folder, link: Link, stem: str) -> Survey:
    if missing := [key for key in ("rx_pos", *_REQUIRED.values()) if key not in link]:
        raise FormatError(f"{folder.shown} lacks {missing[0]}_{stem}. Download the whole scenario.")
    position_m = np.atleast_2d(_array(link["rx_pos"]))
    if position_m.shape[1:] != (3,):
        raise FormatError(
            f"{link['rx_pos']} has shape {position_m.shape}, not N × 3. Copy it again."
        )
    delay_s = _paths(link["delay"], len(position_m))
    columns = {"delay_s": delay_s}
    for name, key in list(_REQUIRED.items())[1:]:
        columns[name] = _paths(link[key], *delay_s.shape)
    for name, key in _OPTIONAL.items():
        if key in link:
            with optional_file(f"The map is built without {name}."):
                columns[name] = _paths(link[key], *delay_s.shape)
    used = ~(np.isnan(delay_s) & np.isnan(columns["power_db"])) & (columns["power_db"] != -np.inf)
    return padded_survey(position_m, used, columns)


def _paths(file: File, receivers: int, slots: int | None = None) -> Floats:
    """Reads a matrix [receiver, slot], and checks that it has the expected shape."""
    matrix = _array(file)
    if matrix.size == 0 and not slots:
        return np.empty((receivers, 0))
    fits = matrix.ndim >= 2 and matrix.shape[:2] == (receivers, slots or matrix.shape[1])
    if not fits or matrix.size != receivers * matrix.shape[1] or slots == 0:
        raise FormatError(
            f"{file} has shape {matrix.shape}, where {receivers} receivers × "
            f"{'paths' if slots is None else f'{slots} paths'} were expected. "
            "Take all matrices from one single-antenna conversion."
        )
    return matrix.reshape(receivers, -1)


def _array(file: File) -> NDArray[Any]:
    if file.name.lower().endswith(".mat"):
        return load_only_array(file)
    with parsing(file, "a NumPy file"):
        if file.name.lower().endswith(".npy"):
            with file.fetch().open("rb") as stream:
                return _values(file, read_header(stream, str(file)), stream)
        with Npz(file.fetch(), str(file)) as archive:
            key = re.sub(r"_t\d+_tx.*", "", file.name.lower())
            return _values(file, *archive.open(key if len(archive.keys) != 1 else archive.keys[0]))


def _values(file: File, header: Header, stream: IO[bytes]) -> NDArray[Any]:
    limits.require_at_most(header.size, limits.MAX_RAYS, "values", str(file))
    if header.dtype.kind not in "biuf":
        raise ValueError("complex values")
    return read_values(stream, header)


def _station_m(link: Link) -> Position | None:
    if "tx_pos" in link:
        with optional_file(NO_STATION_REMEDY):
            position_m = _array(link["tx_pos"]).ravel()
            if len(position_m) != 3 or not np.isfinite(position_m).all():
                raise FormatError(f"{link['tx_pos']} does not hold one position.")
            return position_of(position_m)
    return None


def _all_stations_m(links: dict[Point, dict[int, Link]]) -> list[Position]:
    found = (_station_m(next(iter(sets.values()))) for sets in links.values())
    return [position for position in found if position]


def _in_our_conventions(survey: Survey, params: _Params) -> Survey:
    """Converts the phases and angles of the tracers whose conventions differ from ours."""
    rays = survey.rays
    if "sionna" in params.tracer:
        phase_deg = with_carrier_phase_deg(rays.phase_deg, rays.delay_s, params.carrier_hz)
        return with_columns(survey, phase_deg=phase_deg)
    if "aerial" not in params.tracer:
        return survey
    if (rays.aod_zenith_deg > HORIZON_DEG + 1e-3).any():
        survey_warning(
            "This AODT scenario has angles above 90°, so they are read as zeniths, unchanged."
        )
        return survey
    # AODT's converter writes elevations, and arrivals that point along the direction of travel.
    return with_columns(
        survey,
        aod_zenith_deg=HORIZON_DEG - rays.aod_zenith_deg,
        aoa_zenith_deg=HORIZON_DEG + rays.aoa_zenith_deg,
        aoa_azimuth_deg=rays.aoa_azimuth_deg % 360 - 180,
    )
