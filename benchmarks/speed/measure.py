"""What every speed benchmark shares. Each module has `rows() -> Iterator[Row]`."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from localizer.survey import SPEED_OF_LIGHT_M_S, Rays, Survey

CORRELATION_SAMPLES = 1536


@dataclass(frozen=True, kw_only=True)
class Row:
    what: str
    value: float
    unit: str  # "D", "×", "GB", "min"
    bound: Literal["at most", "at least"]
    target: float
    detail: str = ""  # The two sides of the ratio, such as "0.31 ms against 0.20 ms".

    @property
    def met(self) -> bool:
        return self.value <= self.target if self.bound == "at most" else self.value >= self.target


def side_by_side(*works: Callable[[int], object], calls: int = 50, rounds: int = 7) -> list[float]:
    """Seconds per call of each work, which is given the call's number. Warm, and taken in turns."""
    timings_s: list[list[float]] = [[] for _ in works]
    for _ in range(rounds + 1):
        for work, taken_s in zip(works, timings_s, strict=True):
            started_s = time.thread_time()
            for call in range(calls):
                work(call)
            taken_s.append((time.thread_time() - started_s) / calls)
    return [statistics.median(taken_s[1:]) for taken_s in timings_s]


def correlation(cells: int) -> Callable[[int], object]:
    """The unit D: one float32 product of cells × 1,536, which plain correlation costs."""
    maps = np.random.default_rng(0).random((cells, CORRELATION_SAMPLES), np.float32)
    query = maps[0].copy()
    return lambda call: maps @ query


def in_units_of_d(what: str, work: Callable[[int], object], cells: int, target: float) -> Row:
    work_s, d_s = side_by_side(work, correlation(cells))
    return Row(
        what=what,
        value=work_s / d_s,
        unit="D",
        bound="at most",
        target=target,
        detail=against(work_s, d_s),
    )


def against(*times_s: float) -> str:
    scale, unit = (1, "s") if max(times_s) >= 1 else (1e3, "ms")
    return " against ".join(f"{time_s * scale:.3g} {unit}" for time_s in times_s)


def synthetic_survey(cells: int, rays: int = 10, spacing_m: float = 2**0.5) -> Survey:
    """A square in front of a station at the origin. Each 20 m block has scatterers of its own."""
    side = int(np.ceil(cells**0.5))
    place = np.column_stack(np.divmod(np.arange(cells), side))
    xy_m = place * spacing_m + (20.0, -side * spacing_m / 2)
    block_place = (place * spacing_m // 20).astype(np.int64)
    _, first, block = np.unique(block_place @ (side, 1), return_index=True, return_inverse=True)
    rng = np.random.default_rng(0)
    scatterer_m = xy_m[first, None] + rng.normal(0, 25, (len(first), rays, 2))
    scatterer_m[:, 0] = 1e-3 * xy_m[first]  # Next to the station: the line of sight.
    loss_db = np.sort(rng.uniform(0, 28, (len(first), rays)), axis=1).astype(np.float32)
    back_m = scatterer_m[block] - xy_m[:, None]
    length_m = np.linalg.norm(scatterer_m, axis=2)[block] + np.linalg.norm(back_m, axis=2)
    leaving_deg = _azimuth_deg(scatterer_m)[block]
    leaving_deg[:, 0] = _azimuth_deg(xy_m)
    level_deg = np.full(cells * rays, 90, np.float32)
    return Survey(
        position_m=np.column_stack([xy_m, np.full(cells, 1.5)]),
        rays=Rays(
            offsets=np.arange(cells + 1) * rays,
            delay_s=length_m.ravel() / SPEED_OF_LIGHT_M_S,
            power_db=(-43 - 20 * np.log10(length_m) - loss_db[block]).ravel(),
            aod_azimuth_deg=leaving_deg.ravel(),
            aod_zenith_deg=level_deg,
            aoa_azimuth_deg=_azimuth_deg(back_m).ravel(),
            aoa_zenith_deg=level_deg,
            phase_deg=np.full(cells * rays, np.nan, np.float32),
        ),
        station_position_m=(0.0, 0.0, 1.5),
        carrier_hz=3.5e9,
    )


def _azimuth_deg(vector_m: np.ndarray) -> np.ndarray:
    return np.degrees(np.arctan2(vector_m[..., 1], vector_m[..., 0])).astype(np.float32)
