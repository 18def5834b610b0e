"""The marginal score of one cell along one axis.

    ℓ = Σₖ log(1 − dₖ) + max over matchings of Σ log(p·A + 1 − p)
    A = d / (1 − d) · φ(Δ; σ) / c · (amplitude factor)

The reality of an atom is marginalized inside the logarithm, and d is clipped so that no miss costs
more than the cap.
"""

import math
from typing import NamedTuple

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import kernel
from localizer.palm.assignment import assign
from localizer.palm.settings import AxisSettings
from localizer.palm.verifier import Atoms

DEGREES_OF_FREEDOM = 3  # ν; this one makes the density a plain inverse square.
LEVEL_RANGE_DB = 30.0  # Clutter is uniform over this range.
LEVEL_CAP = 3.0  # nats; the most that a wrong level can cost
MAX_LEVEL_NOISE_DB = 6.0
_STUDENT_PEAK = 2 / (math.pi * math.sqrt(3))

# The columns of a path table [path, column] and of an atom table [atom, column].
POSITION, LEVEL_DB, ODDS = range(3)
REALITY, PEAK_RATIO, SHARPNESS, LEVEL_SHARPNESS = range(2, 6)


class Terms(NamedTuple):
    """What one observation fixes for every cell along one axis."""

    odds_gain: float  # Times a path's ODDS gives d / (1 − d).
    max_odds: float
    low: float  # A path outside low..high could not be seen, so it is not missed.
    high: float
    period: float  # 0 where nothing wraps.
    circular: bool  # Whether low and high are the same place.
    marginal: bool


@kernel
def pair_benefit(reality: float, ratio: float, marginal: bool) -> float:
    """log(p·A + 1 − p), or else its Jensen lower bound p·log A, the posterior-scaled surrogate."""
    return math.log(reality * ratio + 1 - reality) if marginal else reality * math.log(ratio)


def detection_odds(odds: float, miss_cap: float) -> float:
    """d / (1 − d) with d clipped at 1 − exp(−cap). A miss costs log(1 + these odds)."""
    return min(odds, math.expm1(miss_cap))


def atom_table(atoms: Atoms, settings: AxisSettings) -> Floats:
    """[atom, column]. Levels are relative to the atom with the most verified power."""
    return _atom_table(
        atoms, settings.scale_gain, settings.map_scale, settings.level_sigma_db, settings.clutter
    )


@kernel
def _atom_table(
    atoms: Atoms, scale_gain: float, map_scale: float, level_sigma_db: float, clutter: float
) -> Floats:
    table = np.empty((len(atoms.power), 6))
    reference, most = 1.0, -1.0
    for atom in range(len(table)):
        if atoms.power[atom] * atoms.reality[atom] > most:
            reference, most = atoms.power[atom], atoms.power[atom] * atoms.reality[atom]
    for atom in range(len(table)):
        sigma = math.hypot(scale_gain * atoms.scale[atom], map_scale)
        noise_db = min(10 / math.log(10) / atoms.significance[atom], MAX_LEVEL_NOISE_DB)
        sigma_db = math.hypot(noise_db, level_sigma_db)
        level_ratio = LEVEL_RANGE_DB / (math.sqrt(2 * math.pi) * sigma_db)
        table[atom, POSITION] = atoms.position[atom]
        table[atom, LEVEL_DB] = 10 * math.log10(atoms.power[atom] / reference)
        table[atom, REALITY] = atoms.reality[atom]
        table[atom, PEAK_RATIO] = _STUDENT_PEAK / (sigma * clutter) * level_ratio
        table[atom, SHARPNESS] = 1 / (DEGREES_OF_FREEDOM * sigma**2)
        table[atom, LEVEL_SHARPNESS] = 1 / (2 * sigma_db**2)
    return table


@kernel
def weigh(
    paths: Floats, start: int, stop: int, shift: float, atoms: Floats, terms: Terms, ratio: Floats
) -> tuple[float, float]:
    """Fill `ratio` [path, atom] with A wherever it exceeds 1, for paths moved back by `shift`.

    Returns Π 1 / (1 − d), and an upper bound on the score: every path takes its best atom.
    """
    misses = best_case = 1.0
    turns = 1 / terms.period if terms.period else 0.0
    around = terms.period if terms.circular else 0.0
    for path in range(start, stop):
        position = paths[path, POSITION] - shift
        position -= terms.period * np.floor((position - terms.low) * turns)
        odds = min(terms.odds_gain * paths[path, ODDS], terms.max_odds)
        if not terms.circular and not terms.low <= position <= terms.high:
            odds = 0.0
        misses *= 1 + odds
        best = 1.0
        for atom in range(len(atoms)):
            residual = atoms[atom, POSITION] - position
            residual -= around * np.rint(residual * turns)
            falloff = (1 + residual**2 * atoms[atom, SHARPNESS]) ** 2
            pair = odds * atoms[atom, PEAK_RATIO]
            if pair > falloff:  # The amplitude factor can only lower it, so the rest need none.
                off_db = atoms[atom, LEVEL_DB] - paths[path, LEVEL_DB]
                cost = min(off_db**2 * atoms[atom, LEVEL_SHARPNESS], LEVEL_CAP)
                pair *= math.exp(-cost) / falloff
                best = max(best, 1 + atoms[atom, REALITY] * (pair - 1))
                ratio[path - start, atom] = pair
            else:
                ratio[path - start, atom] = 0.0
        best_case *= best
    return misses, math.log(best_case / misses)


@kernel
def settle(ratio: Floats, atoms: Floats, misses: float, marginal: bool) -> tuple[float, Ints]:
    """The exact score after `weigh`, and each path's atom or -1. It overwrites `ratio`."""
    for path in range(len(ratio)):
        for atom in range(len(atoms)):
            pair = ratio[path, atom]
            ratio[path, atom] = (
                pair_benefit(atoms[atom, REALITY], pair, marginal) if pair > 1 else 0
            )
    total, atom_of = assign(ratio)
    return total - math.log(misses), atom_of


@kernel
def best_scores(atoms: Floats, most: int) -> Floats:
    """[most + 1]: a score that no cell with that many paths can pass, wherever they lie."""
    scores, taken = np.zeros(most + 1), np.zeros(len(atoms) + 1, np.bool_)
    for paths in range(1, most + 1):
        best, gain = len(atoms), 1.0
        for atom in range(len(atoms)):
            if not taken[atom] and atoms[atom, REALITY] * atoms[atom, PEAK_RATIO] > gain:
                best, gain = atom, atoms[atom, REALITY] * atoms[atom, PEAK_RATIO]
        taken[best] = True
        scores[paths] = scores[paths - 1] + math.log(gain)
    return scores
