"""Learning from a drive test: its time and memory with ten times the cells and the captures."""

import sys
from collections.abc import Iterator

import numpy as np
import psutil

from benchmarks.measure import processor_s, run_python
from benchmarks.speed.rows import Row, time_ratio
from benchmarks.synthetic import synthetic_survey
from localizer import Condition, Sounder, build_map, learn, simulate, train
from localizer.radio.simulation import as_received

CELLS = (2_000, 20_000)
_CELLS_PER_CAPTURE = 2
_CONDITION = Condition(snr_db=30, snapshots=1)


def rows() -> Iterator[Row]:
    _learn(200)  # So that compiling is not measured.
    seconds, gigabytes = [], []
    for cells in CELLS:
        lines, peak_gb = run_python(["-m", __name__, cells])
        taken_s, before_gb = map(float, lines[-1].split())
        seconds.append(taken_s)
        gigabytes.append(peak_gb - before_gb)
    what = "Learning with 10× the cells and 10× the captures"
    yield time_ratio(what, seconds[1], seconds[0], 10)
    detail = f"{gigabytes[1] * 1e3:.0f} MB against {gigabytes[0] * 1e3:.0f} MB"
    yield Row("Memory for the same", gigabytes[1] / gigabytes[0], "×", 10, detail)


def _learn(cells: int) -> tuple[float, float]:
    """Return the processor seconds of learning, and the gigabytes in use before any data came."""
    sounder, rng = Sounder.csi(), np.random.default_rng(0)
    trained = train(
        build_map(synthetic_survey(200)), sounder, "likelihood", conditions=[_CONDITION]
    )
    before_gb = psutil.Process().memory_info().rss / 1e9
    radio_map, world = (build_map(synthetic_survey(cells, moved_m=one)) for one in (0.0, 0.5))
    visited = rng.permutation(cells)[: cells // _CELLS_PER_CAPTURE]
    captures = as_received(simulate(world, visited, sounder, _CONDITION, rng))
    return processor_s(lambda: learn(radio_map, trained, [captures])), before_gb


if __name__ == "__main__":
    print(*_learn(int(sys.argv[1])))
