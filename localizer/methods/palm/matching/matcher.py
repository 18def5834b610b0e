"""Finds the K cells with the best score. Upper bounds make that exact without scoring them all."""

import math
from typing import NamedTuple

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import kernel
from localizer.methods.palm.front_end.verifier import MAX_SNAPSHOTS, SNR_RANGE_DB, VerifiedAtoms
from localizer.methods.palm.matching.bounds import upper_bounds
from localizer.methods.palm.matching.clock import (
    Clock,
    Hypotheses,
    clock_of,
    hypotheses_of,
    log_prior,
    polish,
    viable_shifts,
)
from localizer.methods.palm.matching.paths import AxisPaths, MapPaths
from localizer.methods.palm.matching.score import Axis, Terms, atom_table, matched_pairs, score_row
from localizer.methods.palm.settings import AxisSettings, Settings, Variant
from localizer.methods.palm.window import Window

_UNCAPPED = 15.0  # nats; more than any miss costs, yet low enough to keep products finite


class Query(NamedTuple):
    delay: Axis
    angle: Axis
    clock: Clock
    hypotheses: Hypotheses


class Shortlist(NamedTuple):
    """The best cells, in no order; each [candidate]. A cell's physics score is `match + prior`."""

    row: Ints
    match: Floats  # The delay atoms' and the angle atoms' marginal scores.
    prior: Floats  # The log prior of the shift.
    shift: Floats


class _Bounds(NamedTuple):
    """Upper bounds on the scores of the cells that passed the clock gate."""

    order: Ints  # [viable], by falling ceiling
    ceiling: Floats  # [viable], on the whole score
    angle: Floats  # [viable]
    delay: Floats  # [viable, hypothesis], with the prior


class Matcher:
    def __init__(self, paths: MapPaths, settings: Settings, variant: Variant) -> None:
        self.paths, self.settings, self.variant = paths, settings, variant
        self._delay_table = _path_table(paths.delay, settings.matcher.delay)
        self._angle_table = _path_table(paths.angle, settings.matcher.angle)

    def query(self, window: Window, delay: VerifiedAtoms, angle: VerifiedAtoms) -> Query:
        matcher, clock = self.settings.matcher, self.settings.clock
        beams = float(len(window.power))
        span = (window.start - window.step / 2, window.stop - window.step / 2, window.period, False)
        return Query(
            Axis(
                self.paths.delay.offsets,
                self._delay_table,
                atom_table(delay, matcher.delay),
                self._terms(window, matcher.delay, *span),
            ),
            Axis(
                self.paths.angle.offsets,
                self._angle_table,
                atom_table(angle, matcher.angle),
                self._terms(window, matcher.angle, 0.0, beams, beams, True),
            ),
            clock_of(window, self.paths, clock),
            hypotheses_of(window, delay, clock, absolute_axis=self.variant.absolute_axis),
        )

    def best(self, query: Query, count: int | None = None) -> Shortlist:
        """Return the `count` best cells, by default K, or fewer if fewer pass the clock gate."""
        if count is None:
            count = self.settings.matcher.top_cells * (2 if math.isnan(query.clock.trigger) else 1)
        rows, shift, prior = viable_shifts(self.paths.anchors, query.clock, query.hypotheses)
        angle_bound, bound, ceiling = _ceilings(rows, shift, prior, query.delay, query.angle)
        order = np.argsort(-ceiling)
        bounds = _Bounds(order, ceiling, angle_bound, bound)
        return Shortlist(*_search(rows, shift, prior, bounds, query.delay, query.angle, count))

    def polished(self, query: Query, shortlist: Shortlist) -> Shortlist:
        """Refit each cell's shift by least squares, and keep the new one if it scores better."""
        row, match, prior, shift = shortlist
        polished = Shortlist(row, match.copy(), prior.copy(), shift.copy())
        if self.variant.absolute_axis:
            _polish(polished, self.paths.first_arrival, query.delay, query.clock)
        return polished

    def _terms(
        self,
        window: Window,
        axis: AxisSettings,
        low: float,
        high: float,
        period: float,
        circular: bool,
    ) -> Terms:
        log_odds = (
            axis.detection_bias
            + axis.detection_per_snr_db * min(max(window.snr_db, SNR_RANGE_DB[0]), SNR_RANGE_DB[1])
            + axis.detection_per_log_snapshots * math.log(min(window.snapshots, MAX_SNAPSHOTS))
        )
        cap = self.settings.matcher.miss_cap if self.variant.miss_cap else _UNCAPPED
        odds = math.exp(log_odds), math.expm1(cap)
        return Terms(*odds, low, high, period, circular, self.variant.marginal)


def _path_table(paths: AxisPaths, settings: AxisSettings) -> Floats:
    odds = np.exp(settings.detection_per_level_db * paths.level_db)
    return np.column_stack([paths.position, paths.level_db, odds])


@kernel
def _ceilings(
    rows: Ints, shift: Floats, prior: Floats, delay: Axis, angle: Axis
) -> tuple[Floats, Floats, Floats]:
    """Return bounds on each cell's angle score, its delay score per hypothesis, and its total."""
    unmoved = np.zeros((len(rows), 1))
    angle_bound = upper_bounds(angle, rows, unmoved, unmoved).ravel()
    bound, ceiling = upper_bounds(delay, rows, shift, prior), np.full(len(rows), -np.inf)
    for index in range(len(rows)):
        for one in range(bound.shape[1]):
            ceiling[index] = max(ceiling[index], angle_bound[index] + bound[index, one])
    return angle_bound, bound, ceiling


@kernel
def _search(
    rows: Ints, shift: Floats, prior: Floats, bounds: _Bounds, delay: Axis, angle: Axis, count: int
) -> tuple[Ints, Floats, Floats, Floats]:
    """Score cells in falling order of their bounds, and return the columns of a `Shortlist`.

    A min-heap holds the best scores so far. The search stops at the first cell whose bound is below
    all of them, since no later cell can do better.
    """
    count = min(count, len(rows))
    heap_score, heap_slot = np.full(count, -np.inf), np.zeros(count, np.int64)
    kept_row, kept, used = np.zeros(count, np.int64), np.zeros((3, count)), 0
    for index in bounds.order:
        if bounds.ceiling[index] <= heap_score[0]:
            break
        best, chosen = heap_score[0] - bounds.angle[index], -1
        for one in range(shift.shape[1]):
            if bounds.delay[index, one] > best:
                score = score_row(delay, rows[index], shift[index, one])[0] + prior[index, one]
                if score > best:
                    best, chosen = score, one
        if chosen < 0:
            continue
        best += score_row(angle, rows[index], 0.0)[0]
        if best > heap_score[0]:
            if used < count:
                heap_slot[0], used = used, used + 1
            slot = heap_slot[0]
            kept_row[slot], kept[0, slot] = rows[index], best - prior[index, chosen]
            kept[1, slot], kept[2, slot] = prior[index, chosen], shift[index, chosen]
            _raise_least(heap_score, heap_slot, best)
    return kept_row[:used], kept[0, :used], kept[1, :used], kept[2, :used]


@kernel
def _raise_least(heap_score: Floats, heap_slot: Ints, score: float) -> None:
    """Give the root of a min-heap a higher score."""
    node, slot = 0, heap_slot[0]
    while 2 * node + 1 < len(heap_score):
        child = 2 * node + 1
        if child + 1 < len(heap_score) and heap_score[child + 1] < heap_score[child]:
            child += 1
        if heap_score[child] >= score:
            break
        heap_score[node], heap_slot[node] = heap_score[child], heap_slot[child]
        node = child
    heap_score[node], heap_slot[node] = score, slot


@kernel
def _polish(cells: Shortlist, first_arrival: Floats, delay: Axis, clock: Clock) -> None:
    for index, row in enumerate(cells.row):
        if cells.shift[index] == 0:  # This shift is an aligned window's exact zero, so keep it.
            continue
        before, _, residual, scale = matched_pairs(delay, row, cells.shift[index])
        shift = cells.shift[index] - polish(residual, scale)
        prior = log_prior(clock, first_arrival[row], shift)
        after, _ = score_row(delay, row, shift)
        if after + prior > before + cells.prior[index]:
            cells.match[index] += after - before
            cells.prior[index], cells.shift[index] = prior, shift
