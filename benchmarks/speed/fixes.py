"""Helpers for timing both methods: maps with held-out queries, and one fix at a time."""

from collections.abc import Callable

import numpy as np

from benchmarks.measure import per_call
from benchmarks.speed.rows import Row, time_ratio
from benchmarks.synthetic import synthetic_survey
from localizer import Condition, Localizer, Panel, RadioMap, Sounder, Trained, build_map, simulate

CELLS = 2000
QUERIES = 50
# A 32T panel on a mast, one estimate for each resource block of 100 MHz, and a phone that it hears.
MAST = Sounder.csi(
    panel=Panel.grid(
        2, 8, 2, row_spacing_wavelengths=1.6, element_pattern="tr38901", downtilt_deg=8
    ),
    bandwidth_hz=272 * 360e3,
    subcarriers=272,
)
PHONE = Condition(snr_db=32, snapshots=1, clock_sigma_s=150e-9)

Scene = tuple[RadioMap, RadioMap]  # The map, and the held-out receivers that serve as queries.


def synthetic_scene(cells: int, queries: int = QUERIES) -> Scene:
    whole = build_map(synthetic_survey(cells + queries))
    held_out = np.random.default_rng(0).choice(len(whole), queries, replace=False)
    return whole.without(held_out), whole.take(held_out)


def small_and_large() -> tuple[Scene, Scene]:
    return synthetic_scene(CELLS), synthetic_scene(10 * CELLS)


def one_fix(
    scene: Scene, trained: Trained, condition: Condition | None = None
) -> Callable[[int], object]:
    radio_map, queries = scene
    localizer, rng = Localizer(radio_map, [trained]), np.random.default_rng(0)
    cells = rng.permutation(len(queries))[:QUERIES]
    observations = list(simulate(queries, cells, trained.sounder, condition or Condition(), rng))
    return lambda call: localizer.locate(observations[call % QUERIES])


def fix_growth(what: str, large: Callable[[int], object], small: Callable[[int], object]) -> Row:
    large_s, small_s = per_call(large, small, calls=QUERIES, rounds=3)
    return time_ratio(f"{what} on 10× the area", large_s, small_s, 4)
