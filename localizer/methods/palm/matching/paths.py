"""Lays a radio map out for the matcher, with each cell's paths on the delay and the angle axis."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import kernel
from localizer.maps.gradients import fit_gradients, neighbours_of
from localizer.maps.radio_map import RadioMap
from localizer.maps.survey import SPEED_OF_LIGHT_M_S
from localizer.methods.palm.merging import merge_axis
from localizer.methods.palm.settings import Settings
from localizer.radio.sounder import Sounder


class AxisPaths(NamedTuple):
    """All paths on one axis. Row i has `offsets[i]` up to `offsets[i + 1]`, strongest first."""

    offsets: Ints  # [row + 1]
    position: Floats  # [path]: after the first arrival, or in beams from u = −1
    level_db: Floats  # [path], relative to the row's strongest
    path_of: Ints  # [atom]: the path that each of the map's atoms went into, or -1


class JointPaths(NamedTuple):
    """The map's atoms with both coordinates, in the map's own order."""

    offsets: Ints  # [cell + 1]
    delay: Floats  # [atom], after the first arrival
    beam: Floats  # [atom]
    power: Floats  # [atom]


class Anchors(NamedTuple):
    """The delays that `clock` lines an observation up with.

    Each cell has three slots: its first arrival, its strongest path, and its second strongest.
    """

    first_arrival: Floats  # [row]
    delay: Floats  # [row, slot], after the first arrival; NaN for none
    time: Floats  # [slot, place]: absolute delays, sorted; infinite for none
    row: Ints  # [slot, place]: the row that each of those belongs to


class MapPaths:
    """The map's cells as rows, sorted by first arrival so that a clock gate selects a slice.

    Paths that the sounder cannot tell apart on an axis are merged on that axis, because the front
    end will find only one atom for them. Delays are in resolution bins.
    """

    def __init__(self, radio_map: RadioMap, sounder: Sounder, settings: Settings) -> None:
        self.radio_map, self.sounder = radio_map, sounder
        self._level_neighbours = settings.level_neighbours
        atoms, beams = radio_map.atoms, sounder.antennas
        self.joint = joint = JointPaths(
            atoms.offsets,
            atoms.delay_s.astype(float) * sounder.bandwidth_hz,
            (atoms.u.astype(float) + 1) * beams / 2,
            atoms.power.astype(float),
        )
        self.cell = np.argsort(radio_map.first_arrival_s, kind="stable")  # [row]
        self.first_arrival = radio_map.first_arrival_s[self.cell] * sounder.bandwidth_hz  # [row]
        self.xy_m = radio_map.xy_m[self.cell]  # [row, xy]
        rule = (joint.power, settings.front_end.merge_width, settings.matcher.max_paths)
        self.delay = AxisPaths(*_project(self.cell, joint.offsets, joint.delay, 0.0, *rule))
        self.angle = AxisPaths(*_project(self.cell, joint.offsets, joint.beam, float(beams), *rule))

        self.anchors = _anchors(self.first_arrival, self.delay)
        earliest_s, latest_s = self.anchors.time[1, [0, -1]] / sounder.bandwidth_hz
        # The range of absolute delays in which the cells' strongest paths arrive.
        self.expected_s = (float(earliest_s), float(latest_s))
        # How far a device's absolute delays lie from those of its nearest cell.
        self.cell_delay = radio_map.spacing_m / SPEED_OF_LIGHT_M_S * sounder.bandwidth_hz / 2

    def __len__(self) -> int:
        return len(self.cell)

    @cached_property
    def gradients(self) -> tuple[Floats, Floats]:
        """How each path's absolute delay, and its angle, change per metre; each [path, xy]."""
        neighbours = neighbours_of(self.radio_map, level=self._level_neighbours)
        fitted = fit_gradients(self.radio_map, self.radio_map.atoms, neighbours)
        return (
            self._mean(self.delay, fitted.delay_s_per_m) * self.sounder.bandwidth_hz,
            self._mean(self.angle, fitted.u_per_m) * self.sounder.antennas / 2,
        )

    def _mean(self, paths: AxisPaths, of_atoms: Floats) -> Floats:
        kept = paths.path_of >= 0
        path, power = paths.path_of[kept], self.joint.power[kept]
        sums = [np.bincount(path, power * values) for values in of_atoms[kept].T]
        return np.column_stack(sums) / np.bincount(path, power)[:, None]


def _anchors(first_arrival: Floats, paths: AxisPaths) -> Anchors:
    starts, position = paths.offsets[:-1], paths.position
    second = np.where(np.diff(paths.offsets) > 1, np.roll(position, -1)[starts], np.nan)
    delay = np.column_stack([np.zeros(len(starts)), position[starts], second])
    time = np.ascontiguousarray(np.nan_to_num(first_arrival + delay.T, nan=np.inf))
    row = np.argsort(time, axis=1)
    return Anchors(first_arrival, delay, np.take_along_axis(time, row, axis=1), row)


@kernel
def _project(
    cells: Ints,
    offsets: Ints,
    position: Floats,
    period: float,
    power: Floats,
    width: float,
    most: int,
) -> tuple[Ints, Floats, Floats, Ints]:
    """Merge each cell's atoms along one axis, and return the fields of an `AxisPaths`."""
    row_offsets, path_of = np.zeros(len(cells) + 1, np.int64), np.full(len(power), -1)
    merged, level_db = np.empty(len(power)), np.empty(len(power))
    for row, cell in enumerate(cells):
        start, stop, written = offsets[cell], offsets[cell + 1], row_offsets[row]
        paths, own = merge_axis(position[start:stop], power[start:stop], width, period, most)
        for path in range(len(paths)):
            merged[written + path] = paths[path, 0]
            level_db[written + path] = 10 * np.log10(paths[path, 1] / paths[0, 1])
        for atom in range(len(own)):
            if own[atom] >= 0:
                path_of[start + atom] = written + own[atom]
        row_offsets[row + 1] = written + len(paths)
    return row_offsets, merged[: row_offsets[-1]], level_db[: row_offsets[-1]], path_of
