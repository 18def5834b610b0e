"""Fit the settings to observations whose true positions are known."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from localizer.arrays import Floats
from localizer.methods.likelihood.ideal_line.search import Search, search
from localizer.methods.likelihood.ideal_line.settings import Settings
from localizer.methods.likelihood.ideal_line.stored_csi_models.association import score_peaks
from localizer.methods.likelihood.ideal_line.table import Table
from localizer.parallel import in_threads
from localizer.progress import Progress
from localizer.radio.observations import Csi, Observations

Choices = Mapping[str, Sequence[float]]
Labelled = Sequence[tuple[Table, Observations]]

_WEIGHTS: Choices = {
    "temperature": (0.2, 0.35, 0.5, 0.65, 0.8, 1.0, 1.25, 1.6, 2.0, 3.0),
    "temperature_growth": (0.0, 0.007, 0.015, 0.03, 0.06, 0.1, 0.15, 0.22, 0.33, 0.5, 0.75, 1.2),
}
_PEAKS_WEIGHT: Choices = {"peaks_weight": (0.0, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0)}
_MAP_ERRORS: Choices = {
    "delay_sigma_ns": (0.4, 0.7, 1.1, 1.6, 2.3, 3.3, 5.0, 8.0, 12.0),
    "u_sigma": (0.003, 0.005, 0.008, 0.012, 0.018, 0.027, 0.04),
    "log_power_sigma": (0.4, 0.6, 0.85, 1.2, 1.7),
    "blocked": (0.03, 0.1, 0.2, 0.35, 0.55),
    "unmapped": (0.15, 0.5, 1.5, 4.0),
}
_FLOORS = (0.003, 0.015, 0.05)
_WRONG_MAP_START = Settings(
    temperature=0.5, temperature_growth=0.22, peaks_weight=0.35, delay_sigma_ns=1.6, u_sigma=0.012
)
_CLOSE_SPACINGS = 0.7  # The distance scale of a point's closeness to the truth, in map spacings.
# How fast closeness falls with distance. With a power of 1, a sharp posterior in the wrong place
# would lose too little.
_CLOSENESS_POWER = 2.0
# A step must gain this many standard errors. A smaller gain may be luck, and the starting values
# are already a good guess.
_CLEARLY_BETTER = 1.0


@dataclass(frozen=True, eq=False)
class _Trial:
    found: Search
    closeness: Floats  # [point]: 1 at the true position, with a heavy tail


def tune_on_map(labelled: Labelled, progress: Progress) -> Settings:
    """Fit the temperature to observations that were simulated from cells hidden from the map."""
    progress("Tuning the likelihood", 0, 1)
    trials = _trials(labelled, Settings())
    settings = _descend(Settings(), _WEIGHTS, lambda tried: _merits(trials, tried))
    progress("Tuning the likelihood", 1, 1)
    return settings


def tune_on_captures(labelled: Labelled, progress: Progress) -> Settings:
    """Fit every setting to real captures, starting from values that suit a somewhat wrong map."""
    coherent = isinstance(labelled[0][1], Csi)
    settings = _WRONG_MAP_START if coherent else replace(_WRONG_MAP_START, peaks_weight=0.0)
    weights = {**_WEIGHTS, **(_PEAKS_WEIGHT if coherent else {})}
    outcomes: list[tuple[float, Settings]] = []
    for done, floor in enumerate(_FLOORS):
        progress("Fitting how far to trust the map", done, len(_FLOORS))
        settings = replace(settings, floor=floor)
        trials = _trials(labelled, settings)
        if coherent and not outcomes:
            settings = _descend(settings, _MAP_ERRORS, partial(_merits_rescored, trials))
        if coherent:
            _merits_rescored(trials, settings)
        settings = _descend(settings, weights, partial(_merits, trials))
        outcomes.append((_merits(trials, settings).mean(), settings))
    progress("Fitting how far to trust the map", len(_FLOORS), len(_FLOORS))
    return max(outcomes, key=lambda outcome: outcome[0])[1]


def _trials(labelled: Labelled, settings: Settings) -> list[_Trial]:
    def run(task: tuple[Table, Observations]) -> list[_Trial]:
        table, batch = task
        trials = []
        for found, true_xy_m in zip(search(table, batch, settings), batch.true_xy_m, strict=True):
            away = (found.xy_m - true_xy_m) / (_CLOSE_SPACINGS * table.spacing_m)
            trials.append(_Trial(found, (1 + (away**2).sum(axis=1)) ** -_CLOSENESS_POWER))
        return trials

    return [trial for trials in in_threads(run, labelled) for trial in trials]


def _merits(trials: Sequence[_Trial], settings: Settings) -> Floats:
    """Return [trial]: the log of the posterior's mass near the true position.

    Tuning maximizes this, because it changes more smoothly with the settings than the error does.
    """
    return np.log([one.found.probability(settings) @ one.closeness for one in trials])


def _merits_rescored(trials: Sequence[_Trial], settings: Settings) -> Floats:
    """Recompute the points' peak scores under these settings, in place, and return the merits."""
    for one in trials:
        assert one.found.peaks is not None
        score_peaks(one.found.table, one.found.points, one.found.frame, one.found.peaks, settings)
    return _merits(trials, settings)


def _descend(
    settings: Settings, choices: Choices, merits: Callable[[Settings], Floats]
) -> Settings:
    """Step one field at a time to a neighbouring choice, for as long as that clearly helps."""
    best, moved = merits(settings), True
    visited = {settings}
    while moved:
        moved = False
        for name, values in choices.items():
            place = values.index(getattr(settings, name))
            for value in values[max(place - 1, 0) : place + 2]:
                change: dict[str, Any] = {name: value}
                if (tried := replace(settings, **change)) in visited:
                    continue
                visited.add(tried)
                gain = merits(tried) - best
                if gain.mean() > _CLEARLY_BETTER * gain.std() / np.sqrt(len(gain)):
                    settings, best, moved = tried, best + gain, True
                    break
    return settings
