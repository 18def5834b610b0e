"""Times PALM: its matcher against a plain loop, a whole fix on two map sizes, and training."""

import math
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measure import per_call, processor_s
from benchmarks.speed.fixes import CELLS, Scene, fix_growth, one_fix, small_and_large
from benchmarks.speed.rows import Row, in_units_of_d, time_ratio
from benchmarks.synthetic import synthetic_survey
from localizer import Condition, Sounder, Trained, build_map, train
from localizer.calibration.training import fit_model
from localizer.methods.palm import Palm
from localizer.methods.palm.matching.matcher import Shortlist
from localizer.preparation.cleaning import simulate_prepared
from localizer.progress import silent
from rmstore.formats import read_survey
from tests.localizer.methods.palm.plain import plain_match

PLAIN_QUERIES = 10
LARGE_SCENE, LARGE_CELLS = "deepmimo-v2-blocks", 16_821


def rows() -> Iterator[Row]:
    small, large = small_and_large()
    trained = train(small[0], Sounder(), "palm", conditions=[Condition()])
    yield _matching("PALM matcher against a per-cell loop", small, trained, True, 100)
    yield _matching("The same, unsynchronized", small, trained, False, 30)
    yield in_units_of_d("Whole PALM fix", one_fix(small, trained), CELLS, 15)
    yield fix_growth("PALM fix", one_fix(large, trained), one_fix(small, trained))
    yield _fitting()


def _fitting() -> Row:
    """Time training on the real scene in RMSTORE_TEST_SCENES, or else on a synthetic one."""
    folder = Path(os.environ.get("RMSTORE_TEST_SCENES", ".")) / LARGE_SCENE
    survey = read_survey(folder).survey if folder.is_dir() else synthetic_survey(LARGE_CELLS)
    radio_map = build_map(survey)
    taken_s = processor_s(partial(fit_model, Palm, radio_map, Sounder(), 0, silent))
    what = f"Fitting PALM, expert included, on {len(radio_map):,} cells"
    scene = "a real ray trace of city blocks" if folder.is_dir() else "a synthetic scene"
    return Row(what, taken_s / 60, "min", 15, f"processor time, on {scene}")


def _matching(what: str, scene: Scene, trained: Trained, synchronized: bool, target: float) -> Row:
    """Both sides start from the atoms, honour the clock gate, and polish the top K."""
    radio_map, queries = scene
    pipeline = Palm(radio_map, trained.sounder, trained.model).pipeline
    condition, rng = Condition(synchronized=synchronized), np.random.default_rng(1)
    observed = simulate_prepared(queries, np.arange(PLAIN_QUERIES), trained.sounder, condition, rng)
    matcher, readings = pipeline.matcher, list(pipeline.read(observed))

    def fast(call: int) -> Shortlist:
        query = matcher.query(*readings[call][:3])
        return matcher.polished(query, matcher.best(query))

    shortlists = [fast(call) for call in range(PLAIN_QUERIES)]

    def plain(call: int) -> dict[int, float]:
        return plain_match(matcher, readings[call], len(shortlists[call].row))

    for call, cells in enumerate(shortlists):
        expected = plain(call)
        for row, score in zip(cells.row, cells.match + cells.prior, strict=True):
            if not math.isclose(expected.get(row, math.nan), score, abs_tol=1e-6):
                raise AssertionError(f"The two matchers disagree on query {call}, row {row}.")
    plain_s, fast_s = per_call(plain, fast, calls=PLAIN_QUERIES, rounds=3)
    return time_ratio(what, plain_s, fast_s, target, at_least=True)
