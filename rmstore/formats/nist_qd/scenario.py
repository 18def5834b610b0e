"""Reads a NIST Q-D scenario: the paths in `qdOutput.json`, and the positions of its nodes.

The file has one JSON object per pair of nodes and phased arrays (PAA), with a list of paths for
each time step. A node that stands still can be a station, and each place that another node
visits is a receiver.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from localizer.arrays import Floats
from localizer.maps.survey import Survey
from rmstore.errors import FormatError
from rmstore.formats import limits
from rmstore.formats.files.folder import File, Folder
from rmstore.formats.files.text import Text
from rmstore.formats.read_errors import optional_file, parsing, survey_warning
from rmstore.formats.survey.assembly import flat_survey, joined, position_of, with_columns
from rmstore.formats.survey.contents import Contents, Reading, Transmitter

OUTPUT = r"qdOutput\.json(\.gz)?"

# Phases are not read, because whether they hold the carrier term depends on the tracer's version.
_REQUIRED = {
    "Delay": "delay_s",
    "Gain": "power_db",
    "AODAZ": "aod_azimuth_deg",
    "AODEL": "aod_zenith_deg",  # Despite its name, 0° is straight up.
}
_ARRIVALS = {"AOAAZ": "aoa_azimuth_deg", "AOAEL": "aoa_zenith_deg"}
_POSITIONS = r"NodePositions\.json"
_CARRIER = r'^[ \t"]*carrierFrequency[\s",;]+([^\s";]+)'
_OTHERWISE = "Or convert the rays to a ray table, in CSV or Parquet."

Link = dict[str, list[Floats]]  # For each column of the rays, the values of each time step.


@dataclass(frozen=True)
class _Node:
    position_m: Floats  # [time step, xyz]; one step stands for all.
    is_turned: bool = False

    @property
    def stands_still(self) -> bool:
        return bool((self.position_m == self.position_m[0]).all())


def is_output(text: Text) -> bool:
    return re.match(r'\s*\[?\s*\{\s*"(TX|RX|PAA_TX|PAA_RX|AOAAZ)"', text.head) is not None


def contents(folder: Folder) -> Contents:
    return file_contents(folder.require(OUTPUT, "qdOutput.json"))


def file_contents(file: File) -> Contents:
    links = _links(file)
    # The tracer writes the file into Output/Ns3/QdFiles of the scenario's folder.
    output = file.folder.parent.parent
    inputs = output.parent.subfolder("Input")
    nodes = _nodes(file, output, inputs, {node for tx, _ in links for node in (tx, *links[tx, _])})
    moving = {number for number, node in nodes.items() if not node.stands_still}
    carrier_hz = _carrier_hz(inputs)
    transmitters = []
    for (tx, array), by_receiver in sorted(links.items()):
        # Where some nodes move, the others are taken as stations and are not places for devices.
        heard = {rx: link for rx, link in by_receiver.items() if rx in moving or not moving}
        if tx not in moving and heard:
            name = f"node{tx}" + f"-paa{array}" * ((tx, 1) in links)
            read = partial(_read, file, nodes, tx, heard, carrier_hz)
            transmitters.append(Transmitter(name=name, aliases=(name[4:],), read=read))
    if not transmitters:
        raise FormatError(f"{file} has no node that stands still. Trace with a fixed station.")
    return Contents(format="nist-qd", transmitters=transmitters)


def _objects(text: Text) -> Iterator[Any]:
    """Yields the JSON objects of a file that has one after another, or a list of them."""
    with text.open() as stream:
        whole = stream.read(limits.MAX_JSON_BYTES + 1)
    limits.require_at_most(len(whole), limits.MAX_JSON_BYTES, "bytes or more", text.name)
    decoder, filled, at = json.JSONDecoder(), re.compile(r"[^\s\x1a]"), 0
    while found := filled.search(whole, at):
        value, at = decoder.raw_decode(whole, found.start())
        yield from value if isinstance(value, list) else [value]


def _links(file: File) -> dict[tuple[int, int], dict[int, Link]]:
    """Returns the links by transmitting node and array, and then by receiving node."""
    links: dict[tuple[int, int], dict[int, Link]] = defaultdict(dict)
    rays = 0
    with parsing(file, "the output of NIST Q-D"):
        for one in _objects(Text.of(file)):
            if missing := [key for key in ("TX", "RX", *_REQUIRED) if key not in one]:
                raise FormatError(
                    f"{file} is no known survey. It resembles the qdOutput.json of NIST Q-D, but "
                    f"lacks {', '.join(missing)}. Give the tracer's own file. {_OTHERWISE}"
                )
            # A device's other arrays are at nearly the same place.
            if int(one.get("PAA_RX", 0)) == 0:
                link = {
                    column: [np.array(step, float).ravel() for step in one[key]]
                    for key, column in (_REQUIRED | _ARRIVALS).items()
                    if key in one
                }
                if len({tuple(map(len, steps)) for steps in link.values()}) > 1:
                    raise ValueError("its lists of paths differ in length")
                rays += sum(map(len, link["delay_s"]))
                limits.require_at_most(rays, limits.MAX_RAYS, "rays or more", str(file))
                links[int(one["TX"]), int(one.get("PAA_TX", 0))][int(one["RX"])] = link
    if not links:
        raise FormatError(f"{file} lists no paths between nodes. Copy it, or run the tracer again.")
    return dict(links)


def _nodes(file: File, output: Folder, inputs: Folder, wanted: set[int]) -> dict[int, _Node]:
    nodes = {}
    if listed := file.folder.find(_POSITIONS) or output.subfolder("Visualizer").find(_POSITIONS):
        with parsing(listed, "a list of NIST Q-D's nodes"):
            for one in _objects(Text.of(listed)):
                nodes[int(one["Node"])] = _node(one["Position"], one.get("Rotation", 0))
    elif inputs.find(r"NodePosition0\.dat"):  # Old versions count these files from 1.
        for match in inputs.matches(r"NodePosition(\d+)\.dat"):
            rotations = inputs.find(rf"NodeRotation{match[1]}\.dat")
            with parsing(positions := File(inputs, match.string), "a list of positions"):
                nodes[int(match[1])] = _node(_numbers(positions), rotations and _numbers(rotations))
    if missing := wanted - nodes.keys():
        raise FormatError(
            f"{file} holds no positions, and none was found for node {min(missing)}. Give the "
            "whole scenario, or put its Output/Visualizer/NodePositions.json beside the file. "
            + _OTHERWISE
        )
    return nodes


def _numbers(file: File) -> list[float]:
    """Reads three numbers a line. Where other signs part them, a comma is a decimal sign."""
    numbers: list[float] = []
    for number, line in enumerate(Text.of(file).read().splitlines(), start=1):
        fields = re.findall(r'[^\s;"\x1a]+', line.replace("−", "-"))
        fields = [one.strip(",") for one in fields if one.strip(",")]
        if len(fields) != 3:
            fields = [part for one in fields for part in one.split(",") if part]
        if len(fields) not in (0, 3):
            raise ValueError(f"line {number:,} does not hold three numbers")
        numbers += [float(one.replace(",", ".")) for one in fields]
    return numbers


def _node(positions: Any, rotations: Any) -> _Node:
    position_m = np.array(positions, float).reshape(-1, 3)
    if not position_m.size or not np.isfinite(position_m).all():
        raise ValueError("a node has no position")
    return _Node(position_m, bool(np.array(rotations or 0, float).any()))


def _carrier_hz(inputs: Folder) -> float | None:
    if settings := inputs.find(r"paraCfgCurrent\.txt"):
        with optional_file("Give --carrier-hz."), parsing(settings, "NIST Q-D's settings"):
            if not (found := re.search(_CARRIER, Text.of(settings).read(), re.M)):
                raise ValueError("no line starts with carrierFrequency and gives its value")
            return float(found[1].strip(",").replace(",", "."))
    return None


def _read(
    file: File, nodes: dict[int, _Node], tx: int, links: dict[int, Link], carrier_hz: float | None
) -> Reading:
    survey = joined([_receivers(file, rx, nodes[rx], link) for rx, link in sorted(links.items())])
    if nodes[tx].is_turned:
        survey_warning(
            f"{file}: node {tx} is rotated, and NIST Q-D can give its angles in the node's own "
            "frame. They are read unchanged. Unless they fit the scene, trace without the rotation."
        )
    if any(nodes[rx].is_turned for rx in links):
        survey_warning(
            f"{file}: a receiving node is rotated, so its arrival angles may be in its own frame. "
            "The map is built without arrival angles."
        )
        unknown = np.full(len(survey.rays.delay_s), np.nan)
        survey = with_columns(survey, **dict.fromkeys(_ARRIVALS.values(), unknown))
    station_m = position_of(nodes[tx].position_m[0])
    return Reading(survey=replace(survey, station_position_m=station_m, carrier_hz=carrier_hz))


def _receivers(file: File, number: int, node: _Node, link: Link) -> Survey:
    """Returns a receiver for each place that the node visits, with the paths of its first visit."""
    steps = len(link["delay_s"])
    if not steps or (len(node.position_m) != steps and not node.stands_still):
        raise FormatError(
            f"{file} has {steps:,} time steps for node {number}, which has "
            f"{len(node.position_m):,} positions. Take both from the same run."
        )
    visits = np.sort(np.unique(node.position_m, axis=0, return_index=True)[1])
    columns = {name: np.concatenate([each[at] for at in visits]) for name, each in link.items()}
    counts = np.array([len(link["delay_s"][at]) for at in visits])
    return flat_survey(node.position_m[visits], counts, columns)
