"""Fixtures of a scene with three stations, trained once for all tests."""

from dataclasses import replace

import numpy as np
import pytest

from localizer import (
    Localizer,
    SceneCaptures,
    SceneLocalizer,
    Sounder,
    build_map,
    train,
    train_scene,
)
from localizer.radio.simulation import Channels
from tests.panels import PHONE, capture
from tests.scenes import STATION_M, courtyard, grid


class Yard:
    """Three small cells round a yard. Each hears only the line of sight, and so cannot tell range.

    Their grids and extents differ. `east` is not mapped west of x = 26.
    """

    SOUNDER = Sounder.csi(antennas=8, subcarriers=64)
    # Each station is the courtyard's own, moved to this place and turned by this angle.
    PLACES = {"west": ((0, 0), 0), "south": ((34, -30), 90), "east": ((68, 12), 180)}  # noqa: RUF012
    GRIDS = {  # noqa: RUF012
        "west": grid(20, 16, 1.4),
        "south": grid(24, 19, 1.2) - 0.3,
        "east": grid(15, 15, 1.5) + (6, 0),  # noqa: RUF005
    }

    def radio_map(self, station, xy_m=None, turned_deg=0):
        xy_m = self.GRIDS[station] if xy_m is None else np.asarray(xy_m, float)
        place_m, angle_deg = self.PLACES[station]
        local = (xy_m - place_m) @ [1, 1j] * np.exp(-1j * np.radians(angle_deg))
        survey = courtyard(xy_m=np.column_stack([local.real, local.imag]))
        direct = {name: values[::5] for name, values in survey.rays.columns().items()}
        for name in ("aod_azimuth_deg", "aoa_azimuth_deg"):
            direct[name] = direct[name] + angle_deg
        moved = replace(
            survey,
            position_m=np.column_stack([xy_m, survey.position_m[:, 2]]),
            rays=replace(survey.rays, offsets=np.arange(len(xy_m) + 1), **direct),
            station_position_m=(*place_m, STATION_M[2]),
        )
        return build_map(moved, boresight_deg=angle_deg + turned_deg)

    def captures(self, xy_m, bias_s, *, seed=0, delay_s=None, turned_deg=None, **keys):
        rng, by_station = np.random.default_rng(seed), {}
        # A map sorts its cells, so this brings them back into the order of the rows.
        rows = np.argsort(np.lexsort(np.transpose(xy_m)[::-1]))
        for station in self.PLACES:
            world = self.radio_map(station, xy_m, (turned_deg or {}).get(station, 0))
            exact = replace(PHONE, clock_sigma_s=1e-15, snr_db=25)
            heard = capture(Channels.of(world, rows), self.SOUNDER, exact, rng.integers(1 << 30))
            late_s = bias_s + rng.normal(0, 3e-9, len(rows)) + (delay_s or {}).get(station, 0)
            by_station[station] = replace(heard, trigger_s=late_s, clock_sigma_s=100e-9)
        return SceneCaptures(by_station=by_station, **keys)

    def scattered(self, count, seed=0, **options):
        rng = np.random.default_rng(seed)
        xy_m = rng.uniform((28, -3), (45, 14), (count, 2))
        return self.captures(xy_m, rng.normal(0, 100e-9, count), seed=seed, **options)

    def walks(self, devices, steps=16, seed=0, speed_m_s=1.4, **options):
        """Arcs at uneven times, each with a clock that drifts and jumps one time in ten."""
        rng = np.random.default_rng(seed)
        time_s = np.cumsum(rng.uniform(0.3, 0.7, (devices, steps)), axis=1)
        angle = rng.uniform(0, 7, (devices, 1)) + time_s * speed_m_s / 7.5
        xy_m = np.column_stack([np.cos(angle).ravel(), np.sin(angle).ravel()]) * 7.5 + (36.5, 5.5)
        is_new = (rng.random((devices, steps)) < 0.1) | (np.arange(steps) == 0)
        bias_s = rng.normal(0, 100e-9, is_new.size)[is_new.cumsum() - 1]
        bias_s += np.cumsum(rng.normal(0, 2e-9, is_new.shape), axis=1).ravel()
        device = np.repeat([f"phone {seed}-{n}" for n in range(devices)], steps)
        return self.captures(
            xy_m, bias_s, seed=seed, time_s=time_s.ravel(), device=device, **options
        )


@pytest.fixture(scope="session")
def yard():
    return Yard()


@pytest.fixture(scope="session")
def stations(yard):
    """A model holds nothing per cell, so one serves all three maps."""
    trained = train(yard.radio_map("west"), yard.SOUNDER, "likelihood", conditions=[PHONE])
    return {name: Localizer(yard.radio_map(name), [trained]) for name in yard.PLACES}


@pytest.fixture(scope="session")
def scene(stations):
    return SceneLocalizer(stations, train_scene(stations, devices=14))
