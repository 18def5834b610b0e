"""The matcher: the K cells with the best marginal score, found exactly but without scoring all."""

import math
from typing import NamedTuple

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import kernel
from localizer.palm.clock import (
    Clock,
    Hypotheses,
    clock_of,
    gated_rows,
    hypotheses_of,
    log_prior,
    polish,
)
from localizer.palm.merging import wrapped
from localizer.palm.paths import AxisPaths, MapPaths
from localizer.palm.score import (
    DEGREES_OF_FREEDOM,
    POSITION,
    SHARPNESS,
    Terms,
    atom_table,
    best_scores,
    detection_odds,
    settle,
    weigh,
)
from localizer.palm.settings import AxisSettings, Settings, Variant
from localizer.palm.verifier import MAX_SNAPSHOTS, SNR_RANGE_DB, Atoms
from localizer.palm.window import Window

SAME_SHIFT = 0.2  # resolution cells
_UNCAPPED = 15.0  # nats; far beyond any fitted miss, but a cell's product of misses stays finite


class Axis(NamedTuple):
    """One axis of one query against the map."""

    offsets: Ints  # [row + 1]
    paths: Floats  # [path, column]
    atoms: Floats  # [atom, column]
    terms: Terms


class Query(NamedTuple):
    delay: Axis
    angle: Axis
    clock: Clock
    hypotheses: Hypotheses


class Shortlist(NamedTuple):
    """Each [candidate], in no order. A cell's physics score is `match + prior`."""

    row: Ints
    match: Floats  # The delay atoms' and the angle atoms' marginal scores.
    prior: Floats  # The log prior of the shift.
    shift: Floats


class Matcher:
    def __init__(self, paths: MapPaths, settings: Settings, variant: Variant) -> None:
        self.paths, self.settings, self.variant = paths, settings, variant
        self._delay_table = _path_table(paths.delay, settings.matcher.delay)
        self._angle_table = _path_table(paths.angle, settings.matcher.angle)

    def query(self, window: Window, delay: Atoms, angle: Atoms) -> Query:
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

    def best(self, query: Query, count: int) -> Shortlist:
        """The `count` best cells under the clock hypotheses; fewer if the gate holds fewer."""
        paths, most = self.paths, self.settings.matcher.max_paths
        rows = gated_rows(paths, query.clock, query.hypotheses)
        rows, shift, prior = _gate(
            rows, paths.first_arrival, paths.anchor_delay, query.clock, query.hypotheses
        )
        angle_bound, ceiling = _ceilings(rows, prior, query.delay, query.angle, most)
        order = np.argsort(-ceiling)
        kept, match, chosen = _search(
            rows, order, ceiling, angle_bound, shift, prior, query.delay, query.angle, most, count
        )
        return Shortlist(rows[kept], match, prior[kept, chosen], shift[kept, chosen])

    def polished(self, query: Query, shortlist: Shortlist) -> Shortlist:
        """Each cell at its least-squares shift, where that scores better."""
        if not query.hypotheses.slot.any():
            return shortlist
        polished = Shortlist(*(column.copy() for column in shortlist))
        most = self.settings.matcher.max_paths
        _polish(polished, self.paths.first_arrival, query.delay, query.clock, most)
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
        max_odds = detection_odds(math.inf, cap)
        return Terms(
            math.exp(log_odds), max_odds, low, high, period, circular, self.variant.marginal
        )


def _path_table(paths: AxisPaths, settings: AxisSettings) -> Floats:
    odds = np.exp(settings.detection_per_level_db * paths.level_db)
    return np.column_stack([paths.position, paths.level_db, odds])


@kernel
def _gate(
    rows: Ints, first_arrival: Floats, anchor_delay: Floats, clock: Clock, hypotheses: Hypotheses
) -> tuple[Ints, Floats, Floats]:
    """The rows with a viable hypothesis, and the shift and its prior, [row, hypothesis].

    A shift that repeats an earlier one of its cell is ruled out: the polish closes that gap.
    """
    count = len(hypotheses.slot)
    viable, found = np.empty(len(rows), np.int64), 0
    shift, prior = np.empty((len(rows), count)), np.empty((len(rows), count))
    for row in rows:
        best = -np.inf
        for one in range(count):
            shift[found, one] = anchor_delay[row, hypotheses.slot[one]] - hypotheses.delay[one]
            prior[found, one] = log_prior(clock, first_arrival[row], shift[found, one])
            for earlier in range(one):
                if abs(shift[found, one] - shift[found, earlier]) < SAME_SHIFT:
                    prior[found, one] = -np.inf
            best = max(best, prior[found, one])
        viable[found] = row
        found += best > -np.inf
    return viable[:found], shift[:found], prior[:found]


@kernel
def _ceilings(
    rows: Ints, prior: Floats, delay: Axis, angle: Axis, most: int
) -> tuple[Floats, Floats]:
    """Upper bounds, each [row]: on the angle score, and on the whole score."""
    angle_bound, ceiling = np.empty(len(rows)), np.empty(len(rows))
    ratio, best_delay = np.empty((most, len(angle.atoms))), best_scores(delay.atoms, most)
    for index, row in enumerate(rows):
        start, stop = angle.offsets[row], angle.offsets[row + 1]
        _, bound = weigh(angle.paths, start, stop, 0.0, angle.atoms, angle.terms, ratio)
        best_prior = -np.inf
        for one in range(prior.shape[1]):
            best_prior = max(best_prior, prior[index, one])
        angle_bound[index] = bound
        ceiling[index] = (
            bound + best_prior + best_delay[delay.offsets[row + 1] - delay.offsets[row]]
        )
    return angle_bound, ceiling


@kernel
def _search(
    rows: Ints,
    order: Ints,
    ceiling: Floats,
    angle_bound: Floats,
    shift: Floats,
    prior: Floats,
    delay: Axis,
    angle: Axis,
    most: int,
    count: int,
) -> tuple[Ints, Floats, Ints]:
    """The best cells' indices into `rows`, matches and hypotheses, trying high ceilings first."""
    count = min(count, len(rows))
    heap_score, heap_index = np.full(count, -np.inf), np.zeros(count, np.int64)
    match, chosen = np.empty(len(rows)), np.zeros(len(rows), np.int64)
    ratio = np.empty((most, len(delay.atoms)))
    angle_ratio = np.empty((most, len(angle.atoms)))
    for index in order:
        if ceiling[index] <= heap_score[0]:
            break
        start, stop = delay.offsets[rows[index]], delay.offsets[rows[index] + 1]
        to_beat, best = heap_score[0] - angle_bound[index], -np.inf
        for one in range(shift.shape[1]):
            if prior[index, one] == -np.inf:
                continue
            misses, bound = weigh(
                delay.paths, start, stop, shift[index, one], delay.atoms, delay.terms, ratio
            )
            if bound + prior[index, one] > max(to_beat, best):
                score, _ = settle(ratio[: stop - start], delay.atoms, misses, delay.terms.marginal)
                if score + prior[index, one] > best:
                    best, match[index], chosen[index] = score + prior[index, one], score, one
        if best > to_beat:
            score, _ = score_row(angle, rows[index], 0.0, angle_ratio)
            match[index] += score
            if best + score > heap_score[0]:
                _replace_least(heap_score, heap_index, best + score, index)
    return heap_index, match[heap_index], chosen[heap_index]


@kernel
def _replace_least(heap_score: Floats, heap_index: Ints, score: float, index: int) -> None:
    node = 0
    while 2 * node + 1 < len(heap_score):
        child = 2 * node + 1
        if child + 1 < len(heap_score) and heap_score[child + 1] < heap_score[child]:
            child += 1
        if heap_score[child] >= score:
            break
        heap_score[node], heap_index[node] = heap_score[child], heap_index[child]
        node = child
    heap_score[node], heap_index[node] = score, index


@kernel
def score_row(axis: Axis, row: int, shift: float, ratio: Floats) -> tuple[float, Ints]:
    """One cell's exact score on one axis, and each path's atom or -1. `ratio` is scratch."""
    start, stop = axis.offsets[row], axis.offsets[row + 1]
    misses, _ = weigh(axis.paths, start, stop, shift, axis.atoms, axis.terms, ratio)
    return settle(ratio[: stop - start], axis.atoms, misses, axis.terms.marginal)


@kernel
def matched_pairs(
    axis: Axis, row: int, shift: float, ratio: Floats
) -> tuple[float, Ints, Floats, Floats]:
    """The score, and for each [pair] its path, its residual (atom − path) and its scale σ."""
    score, atom_of = score_row(axis, row, shift, ratio)
    path, found = np.empty(len(atom_of), np.int64), 0
    residual, scale = np.empty(len(atom_of)), np.empty(len(atom_of))
    for own, atom in enumerate(atom_of):
        if atom >= 0:
            path[found] = axis.offsets[row] + own
            offset = axis.atoms[atom, POSITION] - axis.paths[path[found], POSITION] + shift
            residual[found] = wrapped(offset, axis.terms.period)
            scale[found] = 1 / math.sqrt(DEGREES_OF_FREEDOM * axis.atoms[atom, SHARPNESS])
            found += 1
    return score, path[:found], residual[:found], scale[:found]


@kernel
def _polish(cells: Shortlist, first_arrival: Floats, delay: Axis, clock: Clock, most: int) -> None:
    ratio = np.empty((most, len(delay.atoms)))
    for index, row in enumerate(cells.row):
        before, _, residual, scale = matched_pairs(delay, row, cells.shift[index], ratio)
        shift = cells.shift[index] - polish(residual, scale)
        prior = log_prior(clock, first_arrival[row], shift)
        after, _ = score_row(delay, row, shift, ratio)
        if after + prior > before + cells.prior[index]:
            cells.match[index] += after - before
            cells.prior[index], cells.shift[index] = prior, shift
