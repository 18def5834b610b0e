"""Where the window lies on the absolute delay axis, under an unknown clock bias.

A hypothesis says that some delay of the window is one of a cell's anchors: its first arrival or one
of its two strongest paths. That gives a shift (cell's delay − window's delay), and the shift gives
the bias: b = trigger − first arrival − shift.
"""

import math
from typing import NamedTuple

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import kernel
from localizer.palm.merging import wrapped
from localizer.palm.paths import MapPaths
from localizer.palm.settings import ClockSettings
from localizer.palm.verifier import Atoms
from localizer.palm.window import Window

FIRST_ARRIVAL, STRONGEST, SECOND_STRONGEST = range(3)  # The slots of `MapPaths.anchor_delay`.
POLISH_GATE_SIGMAS = 3.0
SAME_SHIFT = 0.2  # resolution cells; a hypothesis this close to an earlier one is dropped


class Clock(NamedTuple):
    """The prior on a shift."""

    trigger: float  # NaN: there is no clock
    sigma: float
    gate: float  # The largest bias that is considered.
    period: float
    aligned_scale: float  # Infinite unless the window's zero is the first arrival.
    aligned_cap: float


class Hypotheses(NamedTuple):
    """Each [hypothesis]."""

    slot: Ints
    delay: Floats  # On the window's axis.


def clock_of(window: Window, paths: MapPaths, settings: ClockSettings) -> Clock:
    sigma = math.hypot(window.clock_sigma, paths.cell_delay, settings.aligned_scale)
    scale = settings.aligned_scale if window.aligned else math.inf
    gate = settings.gate_sigmas * sigma
    return Clock(window.trigger, sigma, gate, window.period, scale, settings.aligned_cap)


def hypotheses_of(
    window: Window, atoms: Atoms, settings: ClockSettings, *, absolute_axis: bool
) -> Hypotheses:
    """The strongest verified atom is either of a cell's two strongest paths."""
    pairs = [(FIRST_ARRIVAL, 0.0)] if window.aligned else []
    if not len(atoms.power):
        pairs = pairs or [(FIRST_ARRIVAL, window.start)]
    elif not absolute_axis:
        likely = atoms.reality >= min(0.5, atoms.reality.max())
        pairs = pairs or [(FIRST_ARRIVAL, atoms.position[likely].min())]
    elif window.synchronized or not window.aligned:
        anchors = _anchors(atoms.position, atoms.power * atoms.reality, settings.rival_share)
        pairs += [(STRONGEST, anchors[0]), (SECOND_STRONGEST, anchors[0])]
        if not window.aligned:
            pairs += [(STRONGEST, rival) for rival in anchors[1:]]
    slot, delay = zip(*pairs, strict=True)
    return Hypotheses(np.array(slot), np.array(delay))


def anchor_shifts(
    atom_delay: Floats, atom_power: Floats, atom_reality: Floats, path_delay: Floats
) -> Floats:
    """The shifts that the paper's hypotheses give a cell whose paths come strongest first."""
    return path_delay[:2] - _anchors(atom_delay, atom_power * atom_reality, math.inf)[0]


def _anchors(delay: Floats, weight: Floats, rival_share: float) -> list[float]:
    first, *others = np.argsort(-weight, kind="stable")[:2]
    rivals = [atom for atom in others if weight[atom] / rival_share >= weight[first]]
    return [delay[atom] for atom in (first, *rivals)]


def viable_shifts(
    paths: MapPaths, clock: Clock, hypotheses: Hypotheses
) -> tuple[Ints, Floats, Floats]:
    """The rows that pass the gate, with their shifts and log priors, [row, hypothesis]."""
    rows = _nearby_rows(paths, clock, hypotheses)
    return _gate(rows, paths.first_arrival, paths.anchor_delay, clock, hypotheses)


def _nearby_rows(paths: MapPaths, clock: Clock, hypotheses: Hypotheses) -> Ints:
    """Rows whose first arrival lets some hypothesis pass the gate: a slice for each alias."""
    arrival = paths.first_arrival
    if math.isnan(clock.trigger):
        return np.arange(len(paths))
    delays = hypotheses.delay.tolist()
    lead = paths.latest_anchor if hypotheses.slot.any() else 0.0
    low = clock.trigger + min(delays) - clock.gate - lead
    high = clock.trigger + max(delays) + clock.gate + 1  # Merging can put a path just before zero.
    if not clock.period:
        return np.arange(*arrival.searchsorted((low, high)))
    if high - low >= clock.period:
        return np.arange(len(paths))
    turns = np.arange((arrival[0] - high) // clock.period, (arrival[-1] - low) // clock.period + 1)
    ends = arrival.searchsorted(clock.period * turns[:, None] + (low, high))
    return np.concatenate([np.arange(*pair) for pair in ends])


@kernel
def _gate(
    rows: Ints, first_arrival: Floats, anchor_delay: Floats, clock: Clock, hypotheses: Hypotheses
) -> tuple[Ints, Floats, Floats]:
    slots, delays = hypotheses
    viable, found = np.empty(len(rows), np.int64), 0
    shift, prior = np.empty((len(rows), len(slots))), np.empty((len(rows), len(slots)))
    for row in rows:
        best = -np.inf
        for one in range(len(slots)):
            shift[found, one] = anchor_delay[row, slots[one]] - delays[one]
            prior[found, one] = log_prior(clock, first_arrival[row], shift[found, one])
            for earlier in range(one):
                if abs(shift[found, one] - shift[found, earlier]) < SAME_SHIFT:
                    prior[found, one] = -np.inf
            best = max(best, prior[found, one])
        viable[found] = row
        found += best > -np.inf
    return viable[:found], shift[:found], prior[:found]


@kernel
def log_prior(clock: Clock, first_arrival: float, shift: float) -> float:
    """Of a shift, up to a constant; −∞ outside the gate, and for a shift of NaN."""
    if math.isnan(shift):
        return -math.inf
    prior = -min(0.5 * (shift / clock.aligned_scale) ** 2, clock.aligned_cap)
    if math.isnan(clock.trigger):
        return prior
    bias = wrapped(clock.trigger - first_arrival - shift, clock.period)
    return prior - 0.5 * (bias / clock.sigma) ** 2 if abs(bias) <= clock.gate else -math.inf


@kernel
def polish(residual: Floats, scale: Floats) -> float:
    """The weighted mean of those matched pairs' residuals that lie within the gate; else 0."""
    total = weight = 0.0
    for pair in range(len(residual)):
        if abs(residual[pair]) <= POLISH_GATE_SIGMAS * scale[pair]:
            total += residual[pair] / scale[pair] ** 2
            weight += 1 / scale[pair] ** 2
    return total / weight if weight else 0.0
