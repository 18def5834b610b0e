"""PALM's matcher against the plain loop, a whole fix, its growth with the area, and training."""

import math
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.speed.measure import Row, against, in_units_of_d, side_by_side, synthetic_survey
from localizer.holdout import split_cells
from localizer.mapping import build_map
from localizer.method import Model
from localizer.observation import Observations
from localizer.palm import Palm
from localizer.palm.matcher import Shortlist
from localizer.preparation import prepare
from localizer.progress import silent
from localizer.radiomap import RadioMap
from localizer.simulation import simulate
from localizer.sounder import Condition, Sounder
from rmstore.formats import read_survey
from tests.palm.plain import plain_match

CELLS = 2000
QUERIES = 50
PLAIN_QUERIES = 10
LARGE_SCENE, LARGE_CELLS = "deepmimo-v2-blocks", 16_821
SOUNDER = Sounder()


def rows() -> Iterator[Row]:
    yield from fix_rows()
    yield training_row()


def fix_rows() -> Iterator[Row]:
    small, large = (build_map(synthetic_survey(n + QUERIES)) for n in (CELLS, 10 * CELLS))
    model = _fit(small)
    yield _matcher_row("PALM matcher against a per-cell loop", small, model, True, 100)
    yield _matcher_row("The same, unsynchronized", small, model, False, 30)
    fix, large_fix = _one_fix(small, model), _one_fix(large, model)
    yield in_units_of_d("Whole PALM fix", fix, CELLS, 15)
    large_s, small_s = side_by_side(large_fix, fix, calls=QUERIES)
    yield Row(
        what="PALM fix on 10× the area",
        value=large_s / small_s,
        unit="×",
        bound="at most",
        target=4,
        detail=against(large_s, small_s),
    )


def training_row() -> Row:
    """On the real scene if RMSTORE_TEST_SCENES holds it, or else on a synthetic one as large."""
    folder = Path(os.environ.get("RMSTORE_TEST_SCENES", ".")) / LARGE_SCENE
    survey = read_survey(folder).survey if folder.is_dir() else synthetic_survey(LARGE_CELLS)
    radio_map = build_map(survey)
    started_s = time.process_time()
    _fit(radio_map)
    return Row(
        what=f"Fitting PALM, expert included, on {len(radio_map):,} cells",
        value=(time.process_time() - started_s) / 60,
        unit="min",
        bound="at most",
        target=15,
        detail=f"processor time, {LARGE_SCENE if folder.is_dir() else 'synthetic scene'}",
    )


def _fit(radio_map: RadioMap) -> Model:
    rng = np.random.default_rng(0)
    return Palm.fit(radio_map, SOUNDER, split_cells(radio_map, rng), rng, silent)


def _held_out(radio_map: RadioMap, model: Model, synchronized: bool) -> tuple[Palm, Observations]:
    rng = np.random.default_rng(1)
    cells = rng.choice(len(radio_map), QUERIES, replace=False)
    queries = simulate(radio_map, cells, SOUNDER, Condition(synchronized=synchronized), rng)
    return Palm(radio_map.without(cells), SOUNDER, model), queries


def _one_fix(radio_map: RadioMap, model: Model) -> Callable[[int], object]:
    palm, queries = _held_out(radio_map, model, True)
    singles = list(queries)
    return lambda call: palm.estimate(prepare(singles[call % QUERIES]).observations)


def _matcher_row(
    what: str, radio_map: RadioMap, model: Model, synchronized: bool, target: float
) -> Row:
    """Both sides start from the atoms, honour the clock gate, and polish the top K."""
    palm, queries = _held_out(radio_map, model, synchronized)
    matcher = palm.pipeline.matcher
    readings = list(palm.pipeline.read(prepare(queries[:PLAIN_QUERIES]).observations))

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
    plain_s, fast_s = side_by_side(plain, fast, calls=PLAIN_QUERIES, rounds=3)
    return Row(
        what=what,
        value=plain_s / fast_s,
        unit="×",
        bound="at least",
        target=target,
        detail=against(plain_s, fast_s),
    )


if __name__ == "__main__":
    for measured in rows():
        print(measured)
