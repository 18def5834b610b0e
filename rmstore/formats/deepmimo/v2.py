"""Reads DeepMIMO v2: per station, the vectors `<scenario>.<b>.CIR.mat`, `.DoD.mat`, `.DoA.mat`.

Each vector starts with the number of receivers. Each receiver then has its number, its count of
paths, and four values per path.
"""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from localizer.arrays import Floats, Ints, offsets_of, owners_of
from rmstore.errors import FormatError
from rmstore.formats import limits
from rmstore.formats.deepmimo.v3 import Params, read_params
from rmstore.formats.files.folder import File, Folder
from rmstore.formats.files.matlab import load_only_array
from rmstore.formats.read_errors import optional_file, parsing, survey_warning
from rmstore.formats.survey.assembly import Position, flat_survey, position_of
from rmstore.formats.survey.contents import NO_STATION_REMEDY, Contents, Reading, Transmitter

IMPULSE_RESPONSE = r"(.+)\.(\d+)\.CIR\.mat"
_KIND = "part of a DeepMIMO v2 scenario"
_VALUES_PER_PATH = 4
_DISTANCE_TOLERANCE_M = 0.02


def contents(folder: Folder) -> Contents:
    matches = folder.matches(IMPULSE_RESPONSE)
    scenarios = sorted({match[1] for match in matches})
    if len(scenarios) != 1:
        raise FormatError(
            f"{folder.shown} holds the paths of {len(scenarios)} DeepMIMO v2 scenarios "
            f"{scenarios}. Put one whole scenario, with its .CIR.mat files, into the folder."
        )
    file = folder.find(rf"{re.escape(scenarios[0])}\.params\.mat") or folder.require(
        r".+\.params\.mat", f"{scenarios[0]}.params.mat", or_above=True
    )
    params = read_params(file)
    return Contents(
        format="deepmimo-v2",
        transmitters=[
            Transmitter(
                name=f"BS{int(match[2])}",
                aliases=(match[2],),
                read=partial(_read, File(folder, match.string), params, match[1], match[2]),
            )
            for match in matches
        ],
    )


def _read(responses: File, params: Params, scenario: str, number: str) -> Reading:
    def sibling(ending: str) -> File:
        name = f"{scenario}.{ending}.mat"
        return responses.folder.require(re.escape(name), name)

    vector = load_only_array(responses).ravel()
    counts, starts = _locate_paths(responses, vector)
    columns = {"phase_deg": vector[starts + 1], "delay_s": vector[starts + 2]}
    columns["power_db"] = vector[starts + 3]
    columns |= _angles("aod", sibling(f"{number}.DoD"), vector, counts, starts)
    with optional_file("The map is built without arrival angles."):
        columns |= _angles("aoa", sibling(f"{number}.DoA"), vector, counts, starts)
    locations = sibling("Loc")
    table = load_only_array(locations)
    if table.ndim != 2 or table.shape[0] != len(counts) or table.shape[1] < 4:
        raise FormatError(
            f"{locations} has shape {table.shape} but {responses.name} has {len(counts):,} "
            "receivers. Take both from the same download."
        )
    survey = flat_survey(table[:, 1:4], counts, columns)
    station_m = None
    with optional_file("It is not needed for the map."):
        station_m = _listed_station_m(sibling("TX_Loc"), int(number), params, table)
    if station_m is None:
        with optional_file(NO_STATION_REMEDY):
            station_m = _station_from_distances_m(sibling(f"{number}.PL"), survey.position_m)
    return Reading(
        survey=replace(survey, station_position_m=station_m, carrier_hz=params.carrier_hz),
        tx_power_dbm=params.tx_power_dbm,
    )


def _locate_paths(file: File, vector: Floats) -> tuple[Ints, Ints]:
    """Returns the path counts [receiver], and where each path's values start [path]."""
    with parsing(file, _KIND):
        limits.require_at_most(vector[0], limits.MAX_RECEIVERS, "receivers", str(file))
        found, at = [], 1
        for receiver in range(int(vector[0])):
            count = float(vector[at + 1]) if at + 1 < len(vector) else -1.0
            if not (0 <= count <= len(vector) and count.is_integer()):
                raise ValueError(f"receiver {receiver + 1} has no path count")
            found.append(int(count))
            at += 2 + _VALUES_PER_PATH * int(count)
        if at != len(vector):
            raise ValueError(f"{len(vector):,} values, where the path counts call for {at:,}")
    counts = np.array(found, np.int64)
    owner = owners_of(offsets_of(counts))
    return counts, 3 + 2 * owner + _VALUES_PER_PATH * np.arange(len(owner))


def _angles(end: str, file: File, like: Floats, counts: Ints, starts: Ints) -> dict[str, Floats]:
    vector = load_only_array(file).ravel()
    count_at = 2 + 2 * np.arange(len(counts)) + _VALUES_PER_PATH * offsets_of(counts)[:-1]
    if len(vector) != len(like) or (vector[count_at] != counts).any():
        raise FormatError(f"{file} does not list the same paths as its .CIR.mat. Copy both again.")
    return {f"{end}_azimuth_deg": vector[starts + 1], f"{end}_zenith_deg": vector[starts + 2]}


def _listed_station_m(file: File, number: int, params: Params, receivers: Floats) -> Position:
    table = load_only_array(file)
    if np.array_equal(table, receivers) or len(table) == len(receivers) > max(params.stations, 1):
        raise FormatError(f"{file} holds the receivers' table instead of the stations'.")
    with parsing(file, _KIND):
        return position_of(table[number - 1, 1:4])


def _station_from_distances_m(file: File, position_m: Floats) -> Position:
    """Finds the station from its listed distance to every receiver.

    If the receivers lie in one plane there are two solutions, and the upper one is taken.
    """
    with parsing(file, _KIND):
        distance_m = load_only_array(file)[:, 0].astype(np.float64)
        if not (np.isfinite(position_m).all() and np.isfinite(distance_m).all()):
            raise ValueError("values that are not finite")
        centre_m = position_m.mean(axis=0)
        from_centre_m = position_m - centre_m
        # |p − s|² = d² is linear in s and |s|².
        terms = np.column_stack([-2 * from_centre_m, np.ones(len(position_m))])
        known = distance_m**2 - (from_centre_m**2).sum(axis=1)
        solution, _, rank, _ = np.linalg.lstsq(terms, known, rcond=1e-9)
        station_m = solution[:3]
        if level := np.ptp(position_m[:, 2]) == 0:
            station_m[2] = np.sqrt(max(solution[3] - station_m @ station_m, 0))
        miss_m = abs(np.linalg.norm(from_centre_m - station_m, axis=1) - distance_m).max()
    if rank + level < 4 or not miss_m < _DISTANCE_TOLERANCE_M:
        raise FormatError(f"The distances in {file} do not single out a station position.")
    found_m = position_of((centre_m + station_m).round(3) + 0.0)
    shown = ",".join(f"{value:g}" for value in found_m)
    survey_warning(f"The distances in {file} put the station at {shown}, which is used instead.")
    return found_m
