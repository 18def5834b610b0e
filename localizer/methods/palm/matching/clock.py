"""Finds where the window lies on the absolute delay axis, when the clock bias is unknown.

Each cell has three anchors: its first arrival and its two strongest paths. A hypothesis says that a
certain delay in the window is one of those anchors. For each cell that gives a shift, which is the
cell's delay minus the window's, and so a clock bias b = trigger − first arrival − shift. The clock
gate rejects a hypothesis whose bias is too large.
"""

import math
from typing import NamedTuple

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import kernel
from localizer.methods.palm.front_end.verifier import VerifiedAtoms
from localizer.methods.palm.matching.paths import Anchors, MapPaths
from localizer.methods.palm.merging import wrapped
from localizer.methods.palm.settings import ClockSettings
from localizer.methods.palm.window import Window

FIRST_ARRIVAL, STRONGEST, SECOND_STRONGEST = range(3)  # The slots of `Anchors`.
POLISH_GATE_SIGMAS = 3.0
SAME_SHIFT = 0.2  # resolution bins; a hypothesis this close to an earlier one is dropped


class Clock(NamedTuple):
    """What the clock says about a shift before any atom is matched. See `log_prior`."""

    trigger: float  # NaN: there is no clock
    sigma: float
    gate: float  # The largest bias that is considered.
    period: float
    aligned_scale: float  # Infinite unless the window's zero is the first arrival.
    aligned_cap: float


class Hypotheses(NamedTuple):
    """Pairs of an anchor's slot and the delay at which it is supposed to lie; each [hypothesis]."""

    slot: Ints
    delay: Floats  # On the window's axis.


def clock_of(window: Window, paths: MapPaths, settings: ClockSettings) -> Clock:
    sigma = math.hypot(window.clock_sigma, paths.cell_delay, settings.aligned_scale)
    scale = settings.aligned_scale if window.aligned else math.inf
    gate = settings.gate_sigmas * sigma
    return Clock(window.trigger, sigma, gate, window.period, scale, settings.aligned_cap)


def hypotheses_of(
    window: Window, atoms: VerifiedAtoms, settings: ClockSettings, *, absolute_axis: bool
) -> Hypotheses:
    """List the ways in which the window may line up with a cell.

    The strongest verified atom may be either of the cell's two strongest paths. In an aligned
    window, delay zero may also be the first arrival. In other windows the strongest atom could be
    noise, so each atom that is nearly as strong may be the strongest path instead.
    """
    pairs = [(FIRST_ARRIVAL, 0.0)] if window.aligned else []
    if not len(atoms.power):
        pairs = pairs or [(FIRST_ARRIVAL, window.start)]
    elif not absolute_axis:
        likely = atoms.reality >= min(0.5, atoms.reality.max())
        pairs = pairs or [(FIRST_ARRIVAL, atoms.position[likely].min())]
    elif window.synchronized or not window.aligned:
        anchors = _anchors(atoms.position, atoms.power * atoms.reality, settings)
        pairs += [(STRONGEST, anchors[0]), (SECOND_STRONGEST, anchors[0])]
        if not window.aligned:
            pairs += [(STRONGEST, rival) for rival in anchors[1:]]
    slot, delay = zip(*pairs, strict=True)
    return Hypotheses(np.array(slot), np.array(delay))


def _anchors(delay: Floats, weight: Floats, settings: ClockSettings) -> list[float]:
    heaviest = np.argsort(-weight, kind="stable")[: settings.max_anchors]
    return delay[heaviest[weight[heaviest] >= settings.rival_share * weight[heaviest[0]]]].tolist()


@kernel
def viable_shifts(
    anchors: Anchors, clock: Clock, hypotheses: Hypotheses
) -> tuple[Ints, Floats, Floats]:
    """Return the rows that pass the gate, and their shifts and log priors [row, hypothesis]."""
    slots, delays = hypotheses
    rows = _gated_rows(anchors, clock, hypotheses)
    shift, prior = np.empty((len(rows), len(slots))), np.empty((len(rows), len(slots)))
    for index, row in enumerate(rows):
        for one in range(len(slots)):
            shift[index, one] = anchors.delay[row, slots[one]] - delays[one]
            prior[index, one] = log_prior(clock, anchors.first_arrival[row], shift[index, one])
            for earlier in range(one):
                repeats = abs(shift[index, one] - shift[index, earlier]) < SAME_SHIFT
                if repeats and prior[index, earlier] > -np.inf:
                    prior[index, one] = -np.inf
    return rows, shift, prior


@kernel
def _gated_rows(anchors: Anchors, clock: Clock, hypotheses: Hypotheses) -> Ints:
    """Return the rows that some hypothesis lets through the clock gate.

    With the cells sorted by an anchor's delay, those rows are one slice, or one slice per period if
    delays wrap.
    """
    count = len(anchors.first_arrival)
    if math.isnan(clock.trigger):
        return np.arange(count)
    rows, admitted, found = np.empty(count, np.int64), np.zeros(count, np.bool_), 0
    for one, slot in enumerate(hypotheses.slot):
        times, centre = anchors.time[slot], clock.trigger + hypotheses.delay[one]
        if clock.period:  # Begin with the last alias before the earliest cell.
            centre = times[0] - (times[0] - centre) % clock.period
        place = 0
        while place < count and times[place] < np.inf:
            place += int(np.searchsorted(times[place:], centre - clock.gate))
            while place < count and times[place] < centre + clock.gate:
                row = anchors.row[slot, place]
                if not admitted[row]:
                    admitted[row], rows[found] = True, row
                    found += 1
                place += 1
            if not clock.period:
                break
            centre += clock.period
    return rows[:found]


@kernel
def log_prior(clock: Clock, first_arrival: float, shift: float) -> float:
    """Return a shift's log prior, up to a constant. It is −∞ outside the gate, and for NaN."""
    if math.isnan(shift):
        return -math.inf
    prior = -min(0.5 * (shift / clock.aligned_scale) ** 2, clock.aligned_cap)
    if math.isnan(clock.trigger):
        return prior
    bias = wrapped(clock.trigger - first_arrival - shift, clock.period)
    return prior - 0.5 * (bias / clock.sigma) ** 2 if abs(bias) <= clock.gate else -math.inf


@kernel
def polish(residual: Floats, scale: Floats) -> float:
    """Return the weighted mean residual of the matched pairs, without outliers; 0 if none."""
    total = weight = 0.0
    for pair in range(len(residual)):
        if abs(residual[pair]) <= POLISH_GATE_SIGMAS * scale[pair]:
            total += residual[pair] / scale[pair] ** 2
            weight += 1 / scale[pair] ** 2
    return total / weight if weight else 0.0
