"""One likelihood fix, on the bundled scene and as a synthetic one grows."""

import time
import tracemalloc
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.speed.measure import Row, against, in_units_of_d, side_by_side, synthetic_survey
from localizer import Condition, Localizer, RadioMap, Sounder, build_map, simulate, train
from rmstore.demo.tour import halves

CELLS = 2000
QUERIES = 50
SOUNDERS = {"a power map": (Sounder(), 2), "CSI (4 × 16 × 128)": (Sounder.csi(), 25)}


def rows() -> Iterator[Row]:
    radio_map, held_out = halves()
    small, large = (build_map(synthetic_survey(n + QUERIES)) for n in (CELLS, 10 * CELLS))
    for name, (sounder, target) in SOUNDERS.items():
        fix = _one_fix(radio_map, held_out, sounder)
        yield in_units_of_d(f"Likelihood fix from {name}", fix, len(radio_map), target)
        fixes = (_one_fix(*_held_out(one), sounder) for one in (large, small))
        large_s, small_s = side_by_side(*fixes, calls=QUERIES, rounds=3)
        yield _growth(
            f"Likelihood fix from {name}", large_s / small_s, 4, against(large_s, small_s)
        )
    large_s, small_s = (_training_s(one) for one in (large, small))
    yield _growth(
        "Training the likelihood method", large_s / small_s, 10, against(large_s, small_s)
    )
    large_mb, small_mb = (_peak_mb(one) for one in (large, small))
    detail = f"{large_mb:.0f} MB against {small_mb:.0f} MB"
    yield _growth("Memory to train and locate", large_mb / small_mb, 10, detail)


def _growth(what: str, ratio: float, target: float, detail: str) -> Row:
    return Row(
        what=f"{what} on 10× the area",
        value=ratio,
        unit="×",
        bound="at most",
        target=target,
        detail=detail,
    )


def _held_out(radio_map: RadioMap) -> tuple[RadioMap, RadioMap]:
    cells = np.random.default_rng(0).choice(len(radio_map), QUERIES, replace=False)
    return radio_map.without(cells), radio_map.take(cells)


def _one_fix(radio_map: RadioMap, queries: RadioMap, sounder: Sounder) -> Callable[[int], object]:
    trained = train(radio_map, sounder, "likelihood", conditions=[Condition()])
    localizer, rng = Localizer(radio_map, [trained]), np.random.default_rng(0)
    cells = rng.permutation(len(queries))[:QUERIES]
    observations = list(simulate(queries, cells, sounder, Condition(), rng))
    return lambda call: localizer.locate(observations[call % QUERIES])


def _training_s(radio_map: RadioMap) -> float:
    started_s = time.process_time()
    train(radio_map, Sounder(), "likelihood")
    return time.process_time() - started_s


def _peak_mb(radio_map: RadioMap) -> float:
    tracemalloc.start()
    _one_fix(*_held_out(radio_map), Sounder())(0)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak_bytes / 1e6
