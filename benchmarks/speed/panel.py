"""The panel engine: one fix from a 32-port panel, and its training against the first engine's."""

from collections.abc import Iterator
from functools import partial
from unittest.mock import patch

from benchmarks.measure import processor_s
from benchmarks.speed.fixes import MAST, PHONE, one_fix
from benchmarks.speed.rows import Row, in_units_of_d, time_ratio
from localizer import Condition, RadioMap, Sounder, build_map, train
from localizer.calibration.conditions import default_cases
from localizer.methods import engines
from rmstore.demo import BORESIGHT_DEG, load_scene
from rmstore.demo.tour import halves


def rows() -> Iterator[Row]:
    scene = halves()
    trained = train(scene[0], MAST, "likelihood", conditions=[PHONE])
    what = "Likelihood fix from 32 ports × 272 subcarriers"
    yield in_units_of_d(what, one_fix(scene, trained, PHONE), len(scene[0]), 20)

    whole = build_map(load_scene(), boresight_deg=BORESIGHT_DEG)
    for engine in (1, 2):  # So that compiling is not timed.
        _train_csi(whole.take(slice(100)), engine, [Condition()])
    # The first engine gets the conditions that it was released with, which had no phone's clock.
    released = [one for one, _ in default_cases(Sounder.csi(), few=False) if not one.clock_sigma_s]
    second_s = processor_s(partial(_train_csi, whole, 2, None))
    first_s = processor_s(partial(_train_csi, whole, 1, released))
    what = f"Training for CSI on {len(whole):,} cells, against the first engine"
    yield time_ratio(what, second_s, first_s, 0.333)


def _train_csi(radio_map: RadioMap, engine: int, conditions: list[Condition] | None) -> None:
    with patch.object(engines, "ENGINES", [engines.engine_of("likelihood", engine)]):
        train(radio_map, Sounder.csi(), "likelihood", conditions=conditions)
