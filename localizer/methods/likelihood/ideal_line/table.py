"""Lays a radio map out for the kernels: rays merged for one sounder, cells by first arrival."""

from dataclasses import dataclass

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import inlined, kernel
from localizer.maps.building import merge_rays_steadily
from localizer.maps.gradients import fit_gradients, neighbours_of
from localizer.maps.radio_map import BuildSettings, RadioMap
from localizer.methods.likelihood.ideal_line.records import CELL, PATH, Records
from localizer.radio.sounder import Sounder

MAX_PATHS = 14
LEADING_PATHS = 3
# Rays within this share of a resolution bin are merged. The responses of two rays that close differ
# by 7 % of their energy.
_MERGE_SHARE = 0.15
# The largest change of log power per spacing of the map. A steeper gradient was fitted across the
# edge of a shadow.
_MAX_POWER_SLOPE = 1.0
_NEPERS_PER_DB = 0.23026


@dataclass(frozen=True, eq=False)
class Table:
    cells: Records  # CELL, by rising first arrival, so that a clock gate is a slice
    paths: Records  # PATH, each cell's strongest first
    first_arrival_ns: Floats  # [cell]
    # Each cell's strongest paths, for `screen`: [cell, path, delay_ns | u | share of the peak]
    leading: Floats
    spacing_m: float

    @classmethod
    def of(cls, radio_map: RadioMap, sounder: Sounder, level_neighbours: bool = False) -> "Table":
        neighbours = neighbours_of(radio_map, level=level_neighbours)
        offsets, paths = _paths(radio_map, sounder, neighbours)
        cells = _cells(radio_map, offsets, neighbours)
        leading = np.zeros((len(cells), LEADING_PATHS, 3), np.float32)
        _summarize(cells, paths, leading, sounder.bandwidth_hz * 1e-9, sounder.antennas)
        return cls(cells, paths, cells["first_arrival_ns"].copy(), leading, radio_map.spacing_m)


def _paths(radio_map: RadioMap, sounder: Sounder, neighbours: Ints) -> tuple[Ints, Records]:
    settings = BuildSettings(
        merge_delay_s=_MERGE_SHARE / sounder.bandwidth_hz,
        merge_u=_MERGE_SHARE * 2 / sounder.antennas,
        max_atoms=MAX_PATHS,
    )
    atoms, steadiness = merge_rays_steadily(
        radio_map.rays, radio_map.first_arrival_s, radio_map.boresight_deg, settings
    )
    gradients = fit_gradients(radio_map, atoms, neighbours)
    paths = np.zeros(len(atoms.u), PATH)
    paths["delay_ns"], paths["u"], paths["power"] = atoms.delay_s * 1e9, atoms.u, atoms.power
    paths["steadiness"] = steadiness
    paths["delay_ns_per_m"] = gradients.delay_s_per_m * 1e9
    paths["u_per_m"] = gradients.u_per_m
    steepest = _MAX_POWER_SLOPE / radio_map.spacing_m
    paths["log_power_per_m"] = (gradients.power_db_per_m * _NEPERS_PER_DB).clip(-steepest, steepest)
    return atoms.offsets, paths


def _cells(radio_map: RadioMap, offsets: Ints, neighbours: Ints) -> Records:
    order = np.argsort(radio_map.first_arrival_s, kind="stable")
    row_of = np.append(np.argsort(order), -1).astype(np.int32)
    cells = np.zeros(len(order), CELL)
    cells["xy_m"], cells["index"] = radio_map.xy_m[order], order
    cells["first_arrival_ns"] = radio_map.first_arrival_s[order] * 1e9
    cells["start"], cells["stop"] = offsets[order], offsets[order + 1]
    cells["neighbours"] = row_of[neighbours[order]]
    return cells


@kernel
def _summarize(
    cells: Records, paths: Records, leading: Floats, bandwidth_ghz: float, antennas: int
) -> None:
    """Fill in the fields that depend on all of a cell's paths."""
    for row, cell in enumerate(cells):
        own = paths[cell.start : cell.stop]
        peak, total, earliest = 0.0, 0.0, 0
        for k, path in enumerate(own):
            profile = 0.0
            for other in own:
                overlap = other.power * _lobe((other.delay_ns - path.delay_ns) * bandwidth_ghz)
                profile += overlap
                path.crowding += overlap * _lobe((other.u - path.u) * antennas / 2)
            peak, total = max(peak, profile), total + path.power
            earliest = k if path.delay_ns < own[earliest].delay_ns else earliest
            if path.power > 0.03:
                cell.last_ns = max(cell.last_ns, path.delay_ns)
        for k, path in enumerate(own):
            for axis in range(2):
                cell.first_ns_per_m[axis] = own[earliest].delay_ns_per_m[axis]
                cell.mean_ns_per_m[axis] += path.delay_ns_per_m[axis] * path.power / total
            if k < LEADING_PATHS:
                leading[row, k, 0], leading[row, k, 1] = path.delay_ns, path.u
                leading[row, k, 2] = path.power / np.sqrt(path.crowding * peak)
            path.power /= peak
            path.crowding /= peak


@inlined
def _lobe(x: float) -> float:
    """Return sinc²(x) within its main lobe, and 0 outside."""
    return np.sinc(x) ** 2 if abs(x) < 1 else 0.0
