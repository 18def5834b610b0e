"""Times the likelihood method on the bundled scene, and on synthetic maps of two sizes."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

from benchmarks.measure import processor_s
from benchmarks.speed.fixes import Scene, fix_growth, one_fix, small_and_large
from benchmarks.speed.rows import Row, in_units_of_d, time_ratio
from localizer import Condition, Sounder, train
from rmstore.demo.tour import halves

SOUNDERS = {"a power map": (Sounder(), 2), "CSI (4 × 16 × 128)": (Sounder.csi(), 25)}


def rows() -> Iterator[Row]:
    bundled, (small, large) = halves(), small_and_large()
    for name, (sounder, target) in SOUNDERS.items():
        what = f"Likelihood fix from {name}"
        yield in_units_of_d(what, _one_fix(bundled, sounder), len(bundled[0]), target)
        yield fix_growth(what, _one_fix(large, sounder), _one_fix(small, sounder))
    large_s, small_s = (
        processor_s(partial(train, radio_map, Sounder(), "likelihood"))
        for radio_map, _ in (large, small)
    )
    yield time_ratio("Training the likelihood method on 10× the area", large_s, small_s, 10)
    large_mb, small_mb = _peak_mb(large), _peak_mb(small)
    detail = f"{large_mb:.0f} MB against {small_mb:.0f} MB"
    yield Row("Memory to train and locate on 10× the area", large_mb / small_mb, "×", 10, detail)


def _one_fix(scene: Scene, sounder: Sounder) -> Callable[[int], object]:
    return one_fix(scene, train(scene[0], sounder, "likelihood", conditions=[Condition()]))


def _peak_mb(scene: Scene) -> float:
    tracemalloc.start()
    _one_fix(scene, Sounder())(0)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak_bytes / 1e6
