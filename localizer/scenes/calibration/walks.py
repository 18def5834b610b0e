"""Simulated devices: routes over the surveyed area, and what each station captures along them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from localizer.arrays import Floats, Ints, padded
from localizer.calibration.conditions import PHONE_CLOCK_SIGMA_S
from localizer.maps.heights import level_neighbours, place_spacing_m
from localizer.maps.radio_map import RadioMap
from localizer.maps.survey import SPEED_OF_LIGHT_M_S
from localizer.preparation.comb import as_prepared
from localizer.radio.observations import Csi, Observations
from localizer.radio.simulation import Channels, as_received, render
from localizer.radio.sounder import Condition, Sounder
from localizer.scenes.captures import DEFAULT_STATION_SIGMA_S, SceneCaptures
from localizer.scenes.filter.motion import ClockModel

Stations = Mapping[str, tuple[RadioMap, Sounder]]

_SERVING_SNR_DB = (25.0, 40.0)  # What power control gives the loudest station.
_FAINTEST_SNR_DB = -20.0
_SPEEDS_M_S = (1.0, 1.4, 1.8, 10.0)  # Most devices walk.
_TURN_RAD = 0.15  # From one cell to the next.
_REACH_SPACINGS = 1.0  # A station with no cell this near has no capture.


@dataclass(frozen=True, kw_only=True, eq=False)
class Route:
    xy_m: Floats  # [row, xy]
    time_s: Floats  # [row]

    def lingering(self, repeats: int) -> "Route":
        """As many captures, this many times as often. They are taken at the route's first cells."""
        rows = np.arange(len(self.time_s))
        return Route(
            xy_m=self.xy_m[rows // repeats], time_s=np.interp(rows / repeats, rows, self.time_s)
        )


def draw_routes(
    radio_map: RadioMap, count: int, steps: int, rng: np.random.Generator
) -> list[Route]:
    """Routes from cell to cell, so that every position has traced rays. They turn at the edges."""
    neighbours, routes = level_neighbours(radio_map, place_spacing_m(radio_map)), []
    for start in rng.choice(len(radio_map), count):
        cells, heading_rad = [start], rng.uniform(0, 2 * np.pi)
        while len(cells) < steps:
            onward = [one for one in neighbours[cells[-1]] if one >= 0 and one not in cells]
            if not onward:
                break
            away_m = (radio_map.xy_m[onward] - radio_map.xy_m[cells[-1]]) @ [1, 1j]
            turn_rad = np.angle(away_m * np.exp(-1j * heading_rad))
            best = abs(turn_rad).argmin()
            is_blocked = abs(turn_rad[best]) > np.pi / 4
            heading_rad += turn_rad[best] * is_blocked + rng.normal(0, _TURN_RAD)
            cells.append(onward[best])
        xy_m = radio_map.xy_m[cells]
        length_m = np.cumsum(np.linalg.norm(np.diff(xy_m, axis=0, prepend=xy_m[:1]), axis=1))
        routes.append(Route(xy_m=xy_m, time_s=length_m / rng.choice(_SPEEDS_M_S)))
    return routes


def simulate_routes(
    stations: Stations,
    routes: list[Route],
    rng: np.random.Generator,
    *,
    clock_sigma_s: float = PHONE_CLOCK_SIGMA_S,
) -> SceneCaptures:
    """One snapshot from each station at each point, with true positions. Devices are numbered.

    Each capture is rendered from the station's nearest cell. Leave those cells out of any map that
    locates them, with `without_cells_near`.
    """
    xy_m = np.concatenate([route.xy_m for route in routes])
    bias_s = np.concatenate([_biases_s(route.time_s, clock_sigma_s, rng) for route in routes])
    heard = {name: _channels(*station, xy_m) for name, station in stations.items()}
    loudest_db = np.max([level_db for _, level_db in heard.values()], axis=0)
    serving_db = rng.uniform(*_SERVING_SNR_DB, len(xy_m))
    by_station = {}
    for name, (channels, level_db) in heard.items():
        with np.errstate(invalid="ignore"):  # No station reaches the position.
            snr_db = serving_db + level_db - loudest_db
        sounder = stations[name][1].at_carrier(stations[name][0].carrier_hz)
        captures = _rendered(channels, as_prepared(sounder), snr_db, rng)
        by_station[name] = captures.with_values(
            trigger_s=bias_s + rng.normal(0, DEFAULT_STATION_SIGMA_S, len(xy_m)),
            clock_sigma_s=clock_sigma_s,
            x_m=xy_m[:, 0],
            y_m=xy_m[:, 1],
        )
    return SceneCaptures(
        by_station=by_station,
        time_s=np.concatenate([route.time_s for route in routes]),
        device=np.repeat(np.arange(len(routes)), [len(route.time_s) for route in routes]).astype(
            str
        ),
    )


def without_cells_near(radio_map: RadioMap, xy_m: Floats) -> RadioMap:
    """The map without the places that captures at these positions are rendered from."""
    cells, is_near = _nearest_cells(radio_map, xy_m)
    if not is_near.any():
        return radio_map
    return radio_map.take(KDTree(radio_map.xy_m[cells[is_near]]).query(radio_map.xy_m)[0] > 1e-3)


def _nearest_cells(radio_map: RadioMap, xy_m: Floats) -> tuple[Ints, np.ndarray]:
    distance_m, cells = KDTree(radio_map.xy_m, balanced_tree=False).query(xy_m)
    return cells, distance_m <= _REACH_SPACINGS * radio_map.spacing_m


def _channels(radio_map: RadioMap, sounder: Sounder, xy_m: Floats) -> tuple[Channels, Floats]:
    """The rays at each position, and the level in dB that the station receives; −∞ off its map."""
    cells, is_near = _nearest_cells(radio_map, xy_m)
    channels, rays = Channels.of(radio_map, cells), radio_map.rays.take(cells)
    # Stations may have other grids. Moving towards where a ray comes from shortens it.
    azimuth_rad, level = np.radians(rays.aoa_azimuth_deg), np.sin(np.radians(rays.aoa_zenith_deg))
    moved_m = np.repeat(xy_m - channels.xy_m, np.diff(rays.offsets), axis=0)
    nearer_m = level * (moved_m[:, 0] * np.cos(azimuth_rad) + moved_m[:, 1] * np.sin(azimuth_rad))
    delay_s = channels.delay_s - padded(rays.offsets, np.nan_to_num(nearer_m)) / SPEED_OF_LIGHT_M_S
    assert channels.direction is not None
    panel = sounder.array
    power = channels.power * 10 ** (panel.gain_db(panel.tilted(channels.direction)) / 10)
    level_db = radio_map.gain_db[cells] + 10 * np.log10(len(panel) * power.max(axis=1))
    return replace(channels, delay_s=delay_s), np.where(is_near, level_db, -np.inf)


def _rendered(
    channels: Channels, sounder: Sounder, snr_db: Floats, rng: np.random.Generator
) -> Observations:
    rows = []
    for row, level_db in enumerate(snr_db.tolist()):
        is_reached = bool(np.isfinite(level_db))
        at_db = max(level_db, _FAINTEST_SNR_DB) if is_reached else _FAINTEST_SNR_DB
        condition = Condition(snr_db=at_db, snapshots=1, clock_sigma_s=1e-15)  # The caller adds it.
        capture = render(channels[row : row + 1], sounder, condition, rng)
        assert isinstance(capture, Csi)
        capture.csi[:] *= 1 if is_reached else np.nan
        rows.append(capture)
    return as_received(Observations.concatenate(rows))


def _biases_s(time_s: Floats, sigma_s: float, rng: np.random.Generator) -> Floats:
    clock, bias_s = ClockModel(), rng.normal(0, sigma_s, len(time_s))
    for row, elapsed_s in enumerate(np.diff(time_s), start=1):
        if rng.random() < np.exp(-clock.jumps_per_s * elapsed_s):
            bias_s[row] = bias_s[row - 1] + rng.normal(
                0, clock.drift_ns_per_root_s * 1e-9 * elapsed_s**0.5
            )
    return bias_s
