"""Which cells the scan looks at: the clock's gate and, on a large map, a glance at each cell."""

import math

import numpy as np
from scipy.ndimage import maximum_filter1d

from localizer.arrays import Floats, Ints
from localizer.compiled import kernel
from localizer.likelihood.fastmath import f32
from localizer.likelihood.records import Record
from localizer.likelihood.scan import GATE_SIGMAS, LIGHT_NS_PER_M, u_row
from localizer.likelihood.table import Table

MAX_SCANNED = 8192
_MIN_GATED = 32  # An empty gate still needs a best estimate.


def rows_to_scan(table: Table, matched: Floats, frame: Record) -> Ints:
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
    glance = _glance(table.leading[start:stop], table.first_arrival_ns[start:stop], matched, frame)
    sample = glance[:: max(1, len(glance) // (4 * MAX_SCANNED)) | 1]
    bar = np.quantile(sample, 1 - MAX_SCANNED / len(glance), method="lower")
    rows = np.flatnonzero(glance >= bar)
    return start + rows[:: max(1, len(rows) // MAX_SCANNED)]


@kernel
def _glance(leading: Floats, first_arrival_ns: Floats, matched: Floats, frame: Record) -> Floats:
    """[cell]: how much of the observation falls on each cell's strongest paths."""
    glance = np.zeros(len(leading), np.float32)
    columns = matched.shape[1]
    per_ns, wraps = 1 / frame.step_ns, np.isfinite(frame.period_ns)
    for row in range(len(leading)):
        first_ns = 0.0 if frame.aligned else first_arrival_ns[row] - frame.trigger_ns
        for k in range(leading.shape[1]):
            place = (first_ns + leading[row, k, 0] - frame.start_ns) * per_ns + 0.5
            place = 0.0 if columns == 1 else place - columns * np.floor(place / columns) * wraps
            if 0 <= place < columns:
                excess = matched[u_row(leading[row, k, 1], len(matched)), int(place)]
                glance[row] += leading[row, k, 2] * np.sqrt(max(excess, f32(0)))
            glance[row] -= f32(0.5) * np.sqrt(frame.snr) * leading[row, k, 2] ** 2
    return glance
