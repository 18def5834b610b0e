"""Reads a Wireless InSite project: its `.paths` files, and its `.setup` and `.txrx` files."""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from localizer.maps.survey import Survey
from rmstore.errors import FormatError
from rmstore.formats.files.folder import File, Folder
from rmstore.formats.files.text import Text
from rmstore.formats.insite.paths import read_paths, read_phases_deg, read_station_m
from rmstore.formats.read_errors import optional_file, parsing
from rmstore.formats.survey.assembly import Position, joined, with_columns
from rmstore.formats.survey.contents import (
    Contents,
    Point,
    Reading,
    Transmitter,
    distinct_names,
    without_station_sets,
)

PATHS = r"(.+)\.paths\.t(\d+)_(\d+)\.r(\d+)\.p2m"
_NUMBER = r"([-+]?\d[\d.,]*(?:[eE][-+]?\d+)?)"


@dataclass(frozen=True, kw_only=True)
class _Project:
    """What the `.setup` and `.txrx` files say, if they exist. The dicts are keyed by set number."""

    carrier_hz: float | None = None
    names: dict[int, str] = field(default_factory=dict)
    tx_power_dbm: dict[int, float] = field(default_factory=dict)  # Only sets that transmit.


def is_paths(text: Text) -> bool:
    """Whether the text looks like a `.paths` file, whatever the file is called."""
    return (
        re.search(r"^[ \t]*Tx(-\w+)*-Rx[ \t]*$|<interaction description>", text.head, re.M)
        is not None
    )


def contents(folder: Folder) -> Contents:
    matches = folder.matches(PATHS)
    if len(projects := sorted({match[1] for match in matches})) > 1:
        raise FormatError(
            f"{folder.shown} holds the paths of several InSite projects, {projects}. "
            "Give one .paths file, or keep each project in a folder of its own."
        )
    return _contents(folder, matches)


def file_contents(file: File) -> Contents:
    """Opens a single `.paths` file, which may have been renamed."""
    if match := re.fullmatch(PATHS, file.name, re.IGNORECASE | re.ASCII):
        return _contents(file.folder, [match])
    read = partial(_read, _Project(), {(0, 0): [file]}, (0, 0))
    return Contents(format="insite", transmitters=[Transmitter(name=_name(file), read=read)])


def _contents(folder: Folder, matches: list[re.Match[str]]) -> Contents:
    project = _project(folder, matches[0][1])
    related = [match for match in folder.matches(PATHS) if match[1] == matches[0][1]]
    tx_sets = {int(match[3]) for match in related} | project.tx_power_dbm.keys()
    files: dict[Point, list[File]] = defaultdict(list)
    for match in matches:
        if int(match[4]) not in tx_sets:
            files[int(match[3]), int(match[2])].append(File(folder, match.string))
    if not files:
        raise FormatError(
            f"{File(folder, matches[0].string)} links stations to stations, and no file has paths "
            "to a set that only receives. Give the .paths files of the receiver grid."
        )
    names = {point: project.names.get(point[0]) or _name(files[point][0]) for point in files}
    transmitters = [
        Transmitter(name=name, aliases=(_stem(point),), read=partial(_read, project, files, point))
        for point, name in sorted(distinct_names(names, _stem).items())
    ]
    return Contents(format="insite", transmitters=transmitters)


def _stem(point: Point) -> str:
    return f"t{point[1]:03}_{point[0]:02}"


def _name(file: File) -> str:
    named = re.search(r"Transmitter Set: Tx: \d+ (.+?) - Point", Text.of(file).head[:1000])
    return named[1].strip() if named else ""


def _project(folder: Folder, name: str) -> _Project:
    project = _Project()
    if setup := folder.find(rf"{re.escape(name)}\.setup", or_above=True):
        with optional_file("Give --carrier-hz."), parsing(setup, "an InSite setup"):
            found = re.findall(rf"^[ \t]*CarrierFrequency\s+{_NUMBER}", Text.of(setup).read(), re.M)
            if len(carriers_hz := {_number(one) for one in found}) == 1:
                project = _Project(carrier_hz=carriers_hz.pop())
    if sets := folder.find(rf"{re.escape(name)}\.txrx", or_above=True):
        with optional_file("Give --tx-power-dbm."), parsing(sets, "a list of InSite's sets"):
            _add_sets(project, Text.of(sets).read())
    return project


def _add_sets(project: _Project, text: str) -> None:
    blocks = re.findall(r"^[ \t]*begin_<(\w+)>([^\n]*)\n(.*?)^[ \t]*end_<\1>", text, re.M | re.S)
    for _, name, block in blocks:
        if numbered := re.search(r"^[ \t]*project_id\s+(\d+)", block, re.M):
            project.names[int(numbered[1])] = name.strip()
            power = re.search(rf"^[ \t]*power\s+{_NUMBER}", block, re.M)
            if power and re.search(r"^[ \t]*is_transmitter\s+yes", block, re.M):
                project.tx_power_dbm[int(numbered[1])] = _number(power[1])
    if not project.names:
        raise ValueError("no set")


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _read(project: _Project, files: dict[Point, list[File]], point: Point) -> Reading:
    sets = [_receiver_set(file) for file in files[point]]
    station_m = next((one.station_position_m for one in sets if one.station_position_m), None)
    survey = joined(without_station_sets(sets, partial(_all_stations_m, files)))
    return Reading(
        survey=replace(survey, station_position_m=station_m, carrier_hz=project.carrier_hz),
        tx_power_dbm=project.tx_power_dbm.get(point[0]),
    )


def _receiver_set(file: File) -> Survey:
    survey = read_paths(Text.of(file))
    sibling = re.sub(r"\.paths\.", ".cir.", file.name, flags=re.IGNORECASE)
    responses = file.folder.find(re.escape(sibling)) if sibling != file.name else None
    if responses and len(survey.rays.phase_deg) and np.isnan(survey.rays.phase_deg).all():
        with optional_file("The map is built without phases."):
            phase_deg = read_phases_deg(Text.of(responses), np.diff(survey.rays.offsets))
            return with_columns(survey, phase_deg=phase_deg)
    return survey


def _all_stations_m(files: dict[Point, list[File]]) -> list[Position]:
    found = []
    for own in files.values():
        with optional_file("That station's position stays unknown."):
            found.append(next(filter(None, (read_station_m(Text.of(file)) for file in own)), None))
    return [position for position in found if position]
