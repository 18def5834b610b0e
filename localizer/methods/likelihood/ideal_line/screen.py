"""Chooses the cells that the scan looks at.

For an aligned observation, the clock rules out cells whose first arrival is too early or too late.
If too many cells remain, a rough score on each cell's strongest paths picks the likeliest ones.
"""

import math

import numpy as np
from scipy.ndimage import maximum_filter1d

from localizer.arrays import Floats, Ints
from localizer.compiled import kernel
from localizer.methods.likelihood.fastmath import f32
from localizer.methods.likelihood.ideal_line.records import Record
from localizer.methods.likelihood.ideal_line.scan import GATE_SIGMAS, LIGHT_NS_PER_M, u_row
from localizer.methods.likelihood.ideal_line.table import LEADING_PATHS, Table

MAX_SCANNED = 8192
_MIN_GATED = 32  # Cells kept even if the clock allows none, since a fix needs a best estimate.


def rows_to_scan(table: Table, matched: Floats, frame: Record) -> Ints:
    """Return the rows of the table that the scan should score."""
    start, stop = 0, len(table.cells)
    trigger_ns = float(frame["trigger_ns"])
    reach_ns = GATE_SIGMAS * math.hypot(
        frame["clock_sigma_ns"], LIGHT_NS_PER_M * table.spacing_m / 2
    )
    if frame["aligned"] and not math.isnan(trigger_ns):
        gate_ns = (trigger_ns - reach_ns, trigger_ns + reach_ns)
        start, stop = table.first_arrival_ns.searchsorted(gate_ns).tolist()
        if stop - start < _MIN_GATED:
            start, stop = max(0, start - _MIN_GATED), min(len(table.cells), stop + _MIN_GATED)
    if stop - start <= MAX_SCANNED:
        return np.arange(start, stop)
    if not frame["aligned"]:  # Let each path take the best shift that the clock allows it.
        shifts = 2 * reach_ns / frame["step_ns"] + 1
        if math.isnan(trigger_ns) or shifts >= matched.shape[1]:
            matched = matched.max(axis=1, keepdims=True)
        else:
            matched = maximum_filter1d(matched, int(shifts), axis=1, mode="wrap")
    amplitude, gate = np.sqrt(np.maximum(matched, 0)), slice(start, stop)
    scores = _rough_scores(table.leading[gate], table.first_arrival_ns[gate], amplitude, frame)
    sample = scores[:: max(1, len(scores) // (4 * MAX_SCANNED)) | 1]
    threshold = np.quantile(sample, 1 - MAX_SCANNED / len(scores), method="lower")
    rows = np.flatnonzero(scores >= threshold)
    return start + rows[:: max(1, len(rows) // MAX_SCANNED)]


@kernel
def _rough_scores(
    leading: Floats, first_arrival_ns: Floats, amplitude: Floats, frame: Record
) -> Floats:
    """Return [cell]: how much of the observation's amplitude is on the cell's strongest paths."""
    scores = np.empty(len(leading), np.float32)
    rows, columns = amplitude.shape
    per_ns = 0.0 if columns == 1 else 1 / frame.step_ns
    clocked = not (frame.aligned or columns == 1)
    origin = 0.5 - (frame.start_ns + (frame.trigger_ns if clocked else 0.0)) * per_ns
    per_period = 1 / columns if np.isfinite(frame.period_ns) else 0.0
    half_expected = f32(0.5 * np.sqrt(frame.snr))
    for cell in range(len(leading)):
        first, total = origin + first_arrival_ns[cell] * per_ns * clocked, f32(0)
        for k in range(LEADING_PATHS):
            place, share = first + leading[cell, k, 0] * per_ns, leading[cell, k, 2]
            place -= columns * np.floor(place * per_period)
            seen = f32(0)
            if 0 <= place < columns:
                seen = amplitude[np.uint64(u_row(leading[cell, k, 1], rows)), np.uint64(place)]
            total += share * (seen - half_expected * share)
        scores[cell] = total
    return scores
