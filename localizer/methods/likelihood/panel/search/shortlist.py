"""The second pass: give each screened cell its likely clock biases, and score it at its centre."""

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import kernel, uncounted
from localizer.methods.likelihood.fastmath import f32
from localizer.methods.likelihood.panel.paths.records import Records, record
from localizer.methods.likelihood.panel.scoring.association import Scoring, leftover_beam, score
from localizer.methods.likelihood.panel.scoring.clutter import wrapped
from localizer.methods.likelihood.panel.scoring.mixture import Cells, paths_of
from localizer.methods.likelihood.panel.search.screen import anchor_count, pair_match, realness

BLUR_SPACINGS2 = 0.15  # The variance of a position within its cell, with some room.

_PAIRED_PATHS = 6
_CENTRE_PATHS = 7  # Weaker paths hardly change which cells are worth a closer look.
_BIASES_PER_CELL = 3
_RIVAL_SHARE = 0.1  # A pairing this much worse than the cell's best gives no bias of its own.
_SAME_BIAS_BINS = 0.7
_CLOCK_GATE_SIGMAS = 6.0
_SCANNED_SIGMAS, _MAX_SCANNED_BINS = 2.5, 8.0  # To either side, for a path under the threshold.
_CENTRE_WEIGHT = 0.7  # A score at the centre says less than one at the best offset.
_HOPELESS = 20.0  # Nats behind the best candidate.

CANDIDATE = record(  # A cell with one clock bias.
    offset=("f8", 3),  # x and y from the cell's centre in metres, and the bias in ns
    factor=("f8", 9),  # [3, 3], lower: the Cholesky factor of the curvature around the offset
    cell="i8",
    bias_range_ns=("f8", 2),  # Beyond it, the biases belong to the cell's other candidates.
    log_mass="f8",  # Its share of the posterior, as last estimated.
    log_guide="f8",  # Steers points towards it, and is no part of its weight.
    log_weight="f8",  # Makes up for the candidates that it stands for.
)


def shortlist(
    cell: Ints, bias_ns: Floats, log_likelihood: Floats, log_prior: Floats, count: int
) -> Records:
    """Up to `count` candidates, by priority sampling.

    A sharp posterior gives its best candidates. A broad one gives a sample of them, whose weights
    make up for those left out.
    """
    log_mass = log_likelihood + log_prior
    # Multiples of the golden ratio are spread evenly, and are the same on every run.
    priority = log_mass - np.log(np.arange(1, len(cell) + 1) * 0.6180339887498949 % 1)
    bar = log_mass.max() - _HOPELESS
    if len(cell) > count:
        bar = max(bar, np.partition(priority, -count - 1)[-count - 1])
    kept = np.flatnonzero(priority > bar)
    candidates = np.zeros(len(kept), CANDIDATE)
    candidates["cell"], candidates["offset"][:, 2] = cell[kept], bias_ns[kept]
    candidates["log_weight"] = np.maximum(bar - log_mass[kept], 0)
    candidates["log_guide"] = log_prior[kept]
    candidates["bias_range_ns"] = _bias_ranges_ns(cell, bias_ns, kept)
    return candidates


@kernel
def _bias_ranges_ns(cell: Ints, bias_ns: Floats, kept: Ints) -> Floats:
    """[kept, low | high]: halfway to the next bias of the same cell, so that none counts twice."""
    ranges_ns = np.empty((len(kept), 2))
    for row, one in enumerate(kept):
        low_ns, high_ns = -np.inf, np.inf
        for other in range(
            max(one - _BIASES_PER_CELL, 0), min(one + _BIASES_PER_CELL + 1, len(cell))
        ):
            halfway_ns = (bias_ns[one] + bias_ns[other]) / 2
            if cell[other] == cell[one] and bias_ns[other] < bias_ns[one]:
                low_ns = max(low_ns, halfway_ns)
            elif cell[other] == cell[one] and bias_ns[other] > bias_ns[one]:
                high_ns = min(high_ns, halfway_ns)
        ranges_ns[row] = low_ns, high_ns
    return ranges_ns


@kernel
def score_centres(
    scoring: Scoring, cells: Cells, screened: Ints, per_clock_ns: float, is_faint: bool
) -> tuple[Ints, Floats, Floats]:
    """[candidate] three times: its cell, its bias in ns, and its rough log-likelihood."""
    most = (_BIASES_PER_CELL + 1) * len(screened)
    cell, bias_ns, log_mass = np.empty(most, np.int64), np.empty(most), np.empty(most)
    pairs = np.empty((2, _PAIRED_PATHS * max(anchor_count(scoring.frame), 1)))
    blur_m2, written = BLUR_SPACINGS2 * cells.spacing_m**2, 0
    is_tight = _SCANNED_SIGMAS * scoring.frame.bins_per_ns < _MAX_SCANNED_BINS * per_clock_ns
    for one in screened:
        paths, first_ns = paths_of(cells, one), cells.first_arrival_ns[one]
        own = bias_ns[written:]
        found = _paired_biases(scoring, paths, first_ns, cells.spacing_m, per_clock_ns, pairs, own)
        if (is_faint and is_tight) or not found:
            own[found] = _scanned_bias(scoring, paths, first_ns, per_clock_ns)
            found += not found or not _is_near(own[:found], own[found], scoring.frame.bins_per_ns)
        for bias in own[:found]:
            first_at_ns = first_ns - scoring.frame.trigger_ns + bias
            value, _ = score(scoring, paths[:_CENTRE_PATHS], 0.0, 0.0, first_at_ns, blur_m2)
            cell[written] = one
            log_mass[written] = _CENTRE_WEIGHT * value
            written += 1
    return cell[:written], bias_ns[:written], log_mass[:written]


@uncounted
def _paired_biases(
    scoring: Scoring,
    paths: Records,
    first_ns: float,
    spacing_m: float,
    per_clock_ns: float,
    pairs: Floats,
    found_ns: Floats,
) -> int:
    """Write the biases that the best pairings of a path with a peak imply. Returns how many."""
    frame, match, bias_ns, count = scoring.frame, pairs[0], pairs[1], 0
    for peak in range(anchor_count(frame)):
        peak_ns = frame.delay[peak] / frame.bins_per_ns + frame.trigger_ns
        for k in range(min(len(paths), _PAIRED_PATHS)):
            at = paths[k].place
            bias_ns[count] = wrapped(peak_ns - first_ns - at[0], frame.period_ns)
            if abs(bias_ns[count]) * per_clock_ns < _CLOCK_GATE_SIGMAS:
                place = (f32(first_ns + at[0]), at[1], at[2], at[3])
                match[count] = realness(frame, peak) * pair_match(
                    frame,
                    scoring.settings,
                    peak,
                    place,
                    paths[k].log_power,
                    f32(spacing_m),
                    f32(per_clock_ns),
                )
                count += 1
    found, least = 0, 0.0
    while found < _BIASES_PER_CELL:
        best = -1
        for pair in range(count):
            is_better = match[pair] > (least if best < 0 else match[best])
            if is_better and not _is_near(found_ns[:found], bias_ns[pair], frame.bins_per_ns):
                best = pair
        if best < 0:
            break
        found_ns[found], least = bias_ns[best], max(least, _RIVAL_SHARE * match[best])
        found += 1
    return found


@uncounted
def _is_near(biases_ns: Floats, bias_ns: float, bins_per_ns: float) -> bool:
    is_near = False
    for other_ns in biases_ns:
        is_near |= abs(other_ns - bias_ns) * bins_per_ns < _SAME_BIAS_BINS
    return is_near


@uncounted
def _scanned_bias(scoring: Scoring, paths: Records, first_ns: float, per_clock_ns: float) -> float:
    """The bias near 0 at which the strongest path falls on the most leftover power."""
    frame, at = scoring.frame, paths[0].place
    row = scoring.leftover[leftover_beam(frame, at[1], at[2], at[3])]
    step_ns = frame.period_ns / len(row)
    expected = (first_ns + at[0] - frame.trigger_ns) / step_ns
    reach_ns = min(_SCANNED_SIGMAS / (per_clock_ns + 1e-9), _MAX_SCANNED_BINS / frame.bins_per_ns)
    best_ns, best = 0.0, -np.inf
    for sample in range(
        int(np.ceil(expected - reach_ns / step_ns)), int(expected + reach_ns / step_ns) + 1
    ):
        bias_ns = (sample - expected) * step_ns
        value = frame.streams * row[sample % len(row)] - 0.5 * (bias_ns * per_clock_ns) ** 2
        if value > best:
            best_ns, best = bias_ns, value
    return best_ns
