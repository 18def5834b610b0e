"""Tunes the matcher's widths and the placements, on labelled observations from between cells."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from localizer.arrays import Floats, chunks_of
from localizer.maps.holdout import hidden_folds
from localizer.methods.interface import FitTask
from localizer.methods.palm.fitting.placement import Trial, tune_placement
from localizer.methods.palm.matching.matcher import Matcher
from localizer.methods.palm.matching.paths import MapPaths
from localizer.methods.palm.pipeline import Pipeline, Reading
from localizer.methods.palm.settings import Settings, Tuned, Variant
from localizer.parallel import CHUNK
from localizer.preparation.cleaning import simulate_prepared
from localizer.progress import Progress
from localizer.radio.observations import Observations
from localizer.radio.sounder import Condition

SNR_DB_BY_SNAPSHOTS = {1: (3, 10, 17), 4: (0, 5, 10, 15, 22), 16: (0, 10)}
_MAX_CELLS = 320
_RENDERED_SAMPLES = 16 * 256 * _MAX_CELLS  # A larger sounder is tuned on fewer cells.
_CELLS_PER_REPEAT = 35
_WIDTH_CASES = 500
_LEAST_CAPTURES = 20  # A condition with fewer captures near it keeps its settings.
_WIDTHS = (  # Axis, setting and choices. The settings are chosen one after another.
    ("delay", "map_scale", (0.06, 0.12, 0.2, 0.32, 0.5)),
    ("angle", "map_scale", (0.04, 0.12, 0.25, 0.5)),
    ("delay", "level_sigma_db", (1.0, 3.0, 6.0)),
    ("angle", "level_sigma_db", (1.0, 3.0, 6.0)),
)
_STAGE = "Tuning PALM"


class _Case(NamedTuple):
    paths: MapPaths
    reading: Reading
    xy_m: Floats  # The true position.


def tune(task: FitTask, settings: Settings, arrays: Mapping[str, Floats]) -> Settings:
    """Tune on simulated observations of the tuning cells, each located on a map without it."""
    radio_map, sounder = task.radio_map, task.sounder
    conditions = [
        Condition(snr_db=snr_db, snapshots=snapshots)
        for snapshots, levels_db in SNR_DB_BY_SNAPSHOTS.items()
        for snr_db in levels_db
    ]
    most = np.clip(_RENDERED_SAMPLES // (sounder.antennas * sounder.delay_count), 60, _MAX_CELLS)
    cells, cases = task.split.tuning[:most], []
    # A smaller map has few tuning cells, so each is observed several times with fresh noise.
    repeats = max(1, min(most // len(cells), len(cells) // _CELLS_PER_REPEAT))
    for hidden, rest in hidden_folds(radio_map, cells):
        pipeline = Pipeline(MapPaths(rest, sounder, settings), settings, arrays, Variant())
        for condition, chunk in product(conditions * repeats, chunks_of(hidden, CHUNK)):
            observations = simulate_prepared(radio_map, chunk, sounder, condition, task.rng)
            cases += _cases(pipeline, observations)
    cases += [
        case._replace(reading=case.reading._replace(window=case.reading.window.without_clock()))
        for case in cases
    ]
    conditions += [replace(one, synchronized=False) for one in conditions]
    settings = replace(settings, tuned=tuple(Tuned(condition=one) for one in conditions))
    return _tune_on(cases, settings, arrays, task.progress, least_trials=0)


def retune(
    pipeline: Pipeline,
    arrays: Mapping[str, Floats],
    captures: Sequence[Observations],
    progress: Progress,
) -> Settings:
    """Tune on prepared captures with true positions. Conditions far from them do not change."""
    pipeline = Pipeline(pipeline.paths, pipeline.settings, arrays, Variant())
    cases = [case for batch in captures for case in _cases(pipeline, batch)]
    if len(cases) < _LEAST_CAPTURES:
        return pipeline.settings
    return _tune_on(cases, pipeline.settings, arrays, progress, _LEAST_CAPTURES)


def _cases(pipeline: Pipeline, observations: Observations) -> list[_Case]:
    pairs = zip(pipeline.read(observations), observations.true_xy_m, strict=True)
    return [_Case(pipeline.paths, reading, xy_m) for reading, xy_m in pairs]


def _tune_on(
    cases: Sequence[_Case],
    settings: Settings,
    arrays: Mapping[str, Floats],
    progress: Progress,
    least_trials: int,
) -> Settings:
    stages = len(_WIDTHS) + 2
    count = min(_WIDTH_CASES, max(len(cases) // 8, min(len(cases), 60)))
    sample = [cases[row] for row in np.linspace(0, len(cases) - 1, count).astype(int)]
    for done, (axis, name, widths) in enumerate(_WIDTHS):
        progress(_STAGE, done, stages)
        choices = [_with_width(settings, axis, name, width) for width in widths]
        settings = min(choices, key=partial(_physics_loss, sample))
    progress(_STAGE, stages - 2, stages)
    maps = {case.paths for case in cases}
    pipelines = {paths: Pipeline(paths, settings, arrays, Variant()) for paths in maps}
    trials = []
    for paths, reading, xy_m in cases:
        ranking = pipelines[paths].rank(reading)
        trials.append(Trial(pipelines[paths], ranking, reading.window.condition, xy_m))
    progress(_STAGE, stages - 1, stages)
    settings = replace(settings, tuned=tune_placement(trials, settings.tuned, least_trials))
    progress(_STAGE, stages, stages)
    return settings


def _with_width(settings: Settings, axis: str, name: str, width: float) -> Settings:
    changed = replace(getattr(settings.matcher, axis), **{name: width})
    return replace(settings, matcher=replace(settings.matcher, **{axis: changed}))


def _physics_loss(cases: Sequence[_Case], settings: Settings) -> float:
    """Return minus the log of the posterior's mass near the truth, at the best temperature."""
    matchers = {paths: Matcher(paths, settings, Variant()) for paths in {c.paths for c in cases}}
    temperatures = np.geomspace(0.7, 8, 8)[:, None]
    loss = np.zeros(len(temperatures))
    for paths, reading, xy_m in cases:
        query = matchers[paths].query(reading.window, reading.delay, reading.angle)
        cells = matchers[paths].best(query)
        if len(cells.row):
            log_posterior = cells.match / temperatures + cells.prior
            weight = np.exp(log_posterior - log_posterior.max(axis=1, keepdims=True))
            squared = ((paths.xy_m[cells.row] - xy_m) ** 2).sum(axis=1)
            credit = 1 / (1 + squared / (2 * paths.radio_map.spacing_m) ** 2)
            loss -= np.log(weight @ credit / weight.sum(axis=1))
    return float(loss.min())
