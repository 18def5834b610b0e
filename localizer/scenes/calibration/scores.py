"""Conformal scores of fused, tracked and smoothed fixes, from devices whose positions are known."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.calibration.records import Basis
from localizer.scenes.calibration.records import SceneSet, Situation
from localizer.scenes.captures import SceneCaptures
from localizer.scenes.estimates import (
    Estimate,
    fused_estimate,
    smoothed_estimates,
    tracked_estimates,
)
from localizer.scenes.filter.belief import Belief
from localizer.scenes.filter.motion import ClockModel
from localizer.scenes.hearing import Heard, hear
from localizer.scenes.locating import SceneLocalizer

_MIN_SET_SIZE = 20

Scores = list[tuple[Situation, float, float]]  # With each one's score and its error in metres.


@dataclass(frozen=True, kw_only=True, eq=False)
class Walk:
    """One device's transmissions in order. It may be a single one."""

    heard: Sequence[Heard]
    time_s: Floats  # [row]
    true_xy_m: Floats  # [row, xy]; NaN for a row that the track uses but that must not be scored


def walks_of(
    scene: SceneLocalizer, captures: SceneCaptures, true_xy_m: Floats
) -> Callable[[Ints], Walk]:
    """A function that makes the walk of one device's rows. Only one is then in memory at a time."""
    ready = scene.set_up(captures)
    time_s = np.zeros(len(captures)) if captures.time_s is None else captures.time_s

    def walk_of(rows: Ints) -> Walk:
        heard = list(hear(ready, captures, rows, scene.calibration))
        return Walk(heard=heard, time_s=time_s[rows], true_xy_m=true_xy_m[rows])

    return walk_of


def walk_scores(walk: Walk, clock: ClockModel) -> Scores:
    """With every station's captures, and again with only the loudest station's."""
    scores: Scores = []
    is_scored = np.isfinite(walk.true_xy_m).all(axis=1)
    variants = [walk.heard]
    if any(len(one.hearings) > 1 for one in walk.heard):
        variants.append([one.loudest_only() for one in walk.heard])
    for heard in variants:
        scored = [heard[row] for row in np.flatnonzero(is_scored).tolist()]
        scores += _scores(map(fused_estimate, scored), walk.true_xy_m[is_scored])
        if len(heard) > 1:
            timed = zip(heard, walk.time_s.tolist(), strict=True)
            tracked, _, steps = tracked_estimates(timed, Belief.unknown(), clock)
            for estimates in (tracked, smoothed_estimates(tracked, steps, clock)):
                scores += [
                    one for one in _scores(estimates, walk.true_xy_m) if one[0].kind != "fused"
                ]
    return scores


def sets_of(by_device: Iterable[Scores], basis: Basis) -> tuple[SceneSet, ...]:
    rows: dict[Situation, list[tuple[int, float, float]]] = defaultdict(list)
    for device, scores in enumerate(by_device):
        for situation, score, error_m in scores:
            rows[situation].append((device, score, error_m))
    columns = {situation: np.array(found, np.float32).T for situation, found in rows.items()}
    return tuple(
        SceneSet(
            situation=situation, basis=basis, devices=len(set(device)), score=score, error_m=error_m
        )
        for situation, (device, score, error_m) in sorted(
            columns.items(), key=lambda item: str(item[0])
        )
        if len(score) >= _MIN_SET_SIZE
    )


def _scores(estimates: Iterable[Estimate], true_xy_m: Floats) -> Scores:
    scores: Scores = []
    for estimate, xy_m in zip(estimates, true_xy_m, strict=True):
        error_m = float(np.linalg.norm(estimate.state[:2] - xy_m))
        if np.isfinite(error_m):
            scores.append((estimate.situation, error_m / estimate.spread_m, error_m))
    return scores
