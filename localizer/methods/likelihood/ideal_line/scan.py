"""A cheap score for many cells, which picks the cells and clock shifts that get an exact score.

The scan reads the *matched map*: the observation's power over noise, minus 1, on a fine grid of u
and delay. It looks up one value per path. Paths that overlap read the same value, so each counts
only in proportion to its share of their power.
"""

import math

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import inlined, kernel
from localizer.methods.likelihood.fastmath import f32, fast_exp, fast_log
from localizer.methods.likelihood.ideal_line.records import CANDIDATE, Record, Records
from localizer.methods.likelihood.ideal_line.table import Table

GATE_SIGMAS = 4.0
LIGHT_NS_PER_M = 3.336
_TEMPERATURE_FACTOR = 1.3  # The scan is rougher than the exact score, so it is tempered more.
_MAX_CLOCK_SHIFTS = 128
_FAINT_SHARE = 0.05
_SCANNED_SNR = 2.0  # Fainter paths do not change a cell's rank.


def shortlist(
    table: Table, rows: Ints, matched: Floats, response: Floats, frame: Record, count: int
) -> Records:
    """Scan these rows of the table, and return about `count` of them as candidates.

    This is priority sampling: a sharp posterior gives its best cells, and a broad one a sample
    whose weights make up for the cells left out. `response` scales a path's gain by its u.
    The function also sets the frame's `log_prior_total`.
    """
    scanned, priority = np.zeros(len(rows), CANDIDATE), np.empty(len(rows), np.float32)
    scan = _scan_aligned if frame["aligned"] else _scan_shifted
    prior = scan(table.cells, table.paths, rows, matched, response, frame, scanned, priority)
    frame["log_prior_total"] = math.log(prior)
    if len(rows) > count:
        threshold = np.partition(priority, -count - 1)[-count - 1]
        scanned = scanned[: _keep(scanned, priority, threshold, count)]
    return scanned


@kernel
def _keep(scanned: Records, priority: Floats, threshold: float, count: int) -> int:
    """Move the candidates that reach the threshold to the front, reweigh them, and count them."""
    kept = 0
    for slot in range(len(scanned)):
        if priority[slot] >= threshold and kept <= count:
            scanned[kept] = scanned[slot]
            scanned[kept].log_weight += max(f32(0), threshold - scanned[kept].log_mass)
            kept += 1
    return kept


@inlined
def _priority(candidate: Record, slot: int) -> float:
    """Return the log of the candidate's mass over a number that stands in for a uniform draw."""
    draw = (slot + 1) * 0.6180339887498949  # Evenly spread, and the same on every run.
    return candidate.log_mass - fast_log(f32(draw - int(draw) + 1e-9))


@inlined
def _cell_sigma_ns(frame: Record) -> float:
    """Return the clock's standard deviation, widened by how delay varies within one map cell."""
    return np.sqrt(frame.clock_sigma_ns**2 + (0.4 * frame.spacing_m * LIGHT_NS_PER_M) ** 2)


@inlined
def faintest_power(frame: Record, least_snr: float) -> float:
    """Return the path power below which paths are skipped.

    A skipped path is far below its cell's peak, and below `least_snr` summed over all snapshots.
    """
    return f32(min(_FAINT_SHARE, least_snr / (frame.snr * frame.snapshots)))


@inlined
def u_row(u: float, rows: int) -> int:
    """Return the row nearest to u, among `rows` rows that cover -1 up to 1 and wrap around."""
    row = int((min(max(u, f32(-2)), f32(2)) + f32(3)) * f32(0.5 * rows) + f32(0.5)) - rows
    return row - rows if row >= rows else row + rows if row < 0 else row


@inlined
def _terms(path: Record, gain: float) -> tuple[float, float]:
    """Return the two terms of a path's score per snapshot, which is weight × matched + base."""
    load = gain * path.crowding
    weight = gain * path.power / (f32(1) + load)
    return weight, weight - path.power / path.crowding * fast_log(f32(1) + load)


@kernel
def _scan_aligned(
    cells: Records,
    paths: Records,
    rows: Ints,
    matched: Floats,
    response: Floats,
    frame: Record,
    scanned: Records,
    priority: Floats,
) -> float:
    """Score cells against an observation whose delay 0 is the first arrival.

    It fills `scanned` and `priority`, and returns the sum of the cells' priors.
    """
    per_ns, origin = f32(1 / frame.step_ns), f32(0.5 - frame.start_ns / frame.step_ns)
    scale, sigma_ns = (
        f32(frame.snapshots / (_TEMPERATURE_FACTOR * frame.temperature)),
        _cell_sigma_ns(frame),
    )
    prior, faintest = 0.0, faintest_power(frame, _SCANNED_SNR)
    for slot in range(len(rows)):
        cell, found, score = cells[rows[slot]], scanned[slot], f32(0)
        for k in range(cell.start, cell.stop):
            if paths[k].power < faintest:
                break
            column = paths[k].delay_ns * per_ns + origin
            if 0 <= column < matched.shape[1]:
                row = u_row(paths[k].u, len(matched))
                weight, base = _terms(paths[k], frame.snr * response[row])
                score += weight * matched[row, int(column)] + base
        if not np.isnan(frame.trigger_ns):
            found.clock_ns = min(max(frame.trigger_ns - cell.first_arrival_ns, -1e9), 1e9)
        log_prior = f32(-0.5 * (found.clock_ns / sigma_ns) ** 2)
        found.cell, found.log_mass = rows[slot], score * scale + log_prior
        priority[slot] = _priority(found, slot)
        prior += fast_exp(log_prior)
    return max(prior, 1.0)


@kernel
def _scan_shifted(
    cells: Records,
    paths: Records,
    rows: Ints,
    matched: Floats,
    response: Floats,
    frame: Record,
    scanned: Records,
    priority: Floats,
) -> float:
    """Do the same as `_scan_aligned` for any other observation, by trying many clock shifts."""
    columns, wraps = matched.shape[1], np.isfinite(frame.period_ns)
    scores, faintest = np.empty(columns, np.float32), faintest_power(frame, _SCANNED_SNR)
    sigma_ns = _cell_sigma_ns(frame)
    per_sigma = 0.0 if np.isnan(frame.trigger_ns) else 1 / sigma_ns
    scale = f32(frame.snapshots / (_TEMPERATURE_FACTOR * frame.temperature))
    for slot in range(len(rows)):
        cell, found, total_base = cells[rows[slot]], scanned[slot], f32(0)
        first_ns, shifts, clock_ns = _shift_window(cell, frame, sigma_ns, columns)
        for shift in range(shifts):
            scores[shift] = 0
        for k in range(cell.start, cell.stop):
            if paths[k].power < faintest:
                break
            row = u_row(paths[k].u, len(matched))
            weight, base = _terms(paths[k], frame.snr * response[row])
            place = (first_ns + paths[k].delay_ns - frame.start_ns) / frame.step_ns + 0.5
            column = int(np.floor(place - columns * np.floor(place / columns) * wraps))
            _add(scores, shifts, matched, row, column, weight)
            if wraps and column + shifts > columns:
                _add(scores, shifts, matched, row, column - columns, weight)
            total_base += base if wraps or 0 <= column + shifts // 2 < columns else f32(0)
        bias, bias_step = f32(clock_ns * per_sigma), f32(frame.step_ns * per_sigma)
        for shift in range(shifts):
            log_prior = f32(-0.5) * (bias + bias_step * f32(shift)) ** 2
            scores[shift] = (scores[shift] + total_base) * scale + log_prior
        best, top, found.log_weight = _best_shift(scores, shifts)
        found.cell, found.log_mass = rows[slot], top + found.log_weight
        found.first_at_ns = first_ns + best * frame.step_ns
        found.clock_ns = clock_ns + best * frame.step_ns
        priority[slot] = _priority(found, slot)
    return len(rows) * (2.5 * sigma_ns / frame.step_ns if per_sigma else columns)


@inlined
def _best_shift(scores: Floats, shifts: int) -> tuple[float, float, float]:
    """Return the best shift, interpolated, its score, and the log of how many shifts do as well."""
    best, top, total = 0, scores[0], f32(0)
    for shift in range(shifts):
        if scores[shift] > top:
            best, top = shift, scores[shift]
    for shift in range(shifts):
        total += fast_exp(scores[shift] - top)
    place = float(best)
    if 0 < best < shifts - 1:
        left, right = top - scores[best - 1], top - scores[best + 1]
        place += 0.5 * (left - right) / max(left + right, 1e-9)
    return place, top, fast_log(total)


@inlined
def _shift_window(
    cell: Record, frame: Record, sigma_ns: float, columns: int
) -> tuple[float, int, float]:
    """Choose the range of clock shifts to try for one cell.

    Returns where the cell's first arrival falls at the first shift, the number of shifts, and the
    clock bias at the first shift. With a good clock, the range is what the clock allows. Otherwise
    it is just wide enough to put each of the cell's strong paths on the observation's peak.
    """
    margin_ns = 4 * frame.step_ns
    first_ns, width_ns = frame.peak_ns - cell.last_ns - margin_ns, cell.last_ns + 2 * margin_ns
    clock_ns = 0.0
    if not np.isnan(frame.trigger_ns):
        expected_ns = min(max(cell.first_arrival_ns - frame.trigger_ns, -1e9), 1e9)
        if 2 * GATE_SIGMAS * sigma_ns <= _MAX_CLOCK_SHIFTS * frame.step_ns:
            first_ns, width_ns = expected_ns - GATE_SIGMAS * sigma_ns, 2 * GATE_SIGMAS * sigma_ns
        clock_ns = first_ns - expected_ns
    if np.isfinite(frame.period_ns):
        clock_ns -= frame.period_ns * np.rint((clock_ns + width_ns / 2) / frame.period_ns)
        first_ns -= frame.period_ns * np.floor(first_ns / frame.period_ns)
    return first_ns, min(int(width_ns / frame.step_ns) + 1, columns), clock_ns


@inlined
def _add(
    scores: Floats, shifts: int, matched: Floats, row: int, column: int, weight: float
) -> None:
    """scores[i] += weight × matched[row, column + i], wherever that column exists."""
    skipped = max(0, -column)
    count = max(0, min(shifts, matched.shape[1] - column) - skipped)
    # Unsigned indices spare the check for negative ones, which keeps a loop from vectorizing.
    into, source = np.uint64(skipped), np.uint64(column + skipped)
    for i in range(np.uint64(count)):
        scores[into + i] += weight * matched[np.uint64(row), source + i]
