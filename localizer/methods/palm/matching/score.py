"""The marginal score of one cell along one axis.

    ℓ = Σₖ log(1 − dₖ) + max over matchings of Σ log(p·A + 1 − p)
    A = d / (1 − d) · φ(Δ; σ) / c · (amplitude factor)

Here d is the probability that a path is detected, and p the probability that an atom is real. Δ is
the distance between the two, φ a Student-t density of scale σ, and c the density of spurious atoms.
The amplitude factor says how well their powers agree.

The score is called marginal because it sums over each atom being real or not, inside the logarithm.
d is clipped, so that a path without an atom never costs more than the miss cap.
"""

import math
from typing import NamedTuple

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import inlined, kernel
from localizer.methods.palm.front_end.verifier import VerifiedAtoms
from localizer.methods.palm.matching.assignment import assign
from localizer.methods.palm.merging import wrapped
from localizer.methods.palm.settings import AxisSettings

DEGREES_OF_FREEDOM = 3  # ν of the Student-t. With 3, its density needs no fractional power.
LEVEL_RANGE_DB = 30.0  # Clutter is uniform over this range.
LEVEL_CAP = 3.0  # nats; the most that a wrong level can cost
MAX_LEVEL_NOISE_DB = 6.0
_STUDENT_PEAK = 2 / (math.pi * math.sqrt(3))

# The columns of a path table [path, column] and of an atom table [atom, column].
POSITION, LEVEL_DB, ODDS = range(3)
REALITY, PEAK_RATIO, SHARPNESS, LEVEL_SHARPNESS = range(2, 6)


class Terms(NamedTuple):
    """The terms of the score that depend on the observation but not on the cell, for one axis."""

    odds_gain: float  # Multiplied by a path's ODDS column, this gives d / (1 − d).
    max_odds: float  # A miss costs log(1 + odds), so exp(cap) − 1 caps it.
    low: float  # A path outside low..high could not be seen, so it is not missed.
    high: float
    period: float  # 0 where nothing wraps.
    circular: bool  # Whether low and high are the same place.
    marginal: bool


class Axis(NamedTuple):
    """Everything that scoring needs on one axis: the map's paths and one observation's atoms."""

    offsets: Ints  # [row + 1]
    paths: Floats  # [path, column]
    atoms: Floats  # [atom, column]
    terms: Terms


@kernel
def pair_benefit(reality: float, ratio: float, marginal: bool) -> float:
    """Return what matching one path to one atom adds to the score: log(p·A + 1 − p).

    Without `marginal` it is p·log A, a lower bound that the paper calls the posterior-scaled
    surrogate.
    """
    return math.log(reality * ratio + 1 - reality) if marginal else reality * math.log(ratio)


def atom_table(atoms: VerifiedAtoms, settings: AxisSettings) -> Floats:
    """Return [atom, column]. Levels are relative to the atom with the largest power × p."""
    return _atom_table(
        atoms, settings.scale_gain, settings.map_scale, settings.level_sigma_db, settings.clutter
    )


@kernel
def _atom_table(
    atoms: VerifiedAtoms, scale_gain: float, map_scale: float, level_sigma_db: float, clutter: float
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


@inlined
def in_view(position: float, odds: float, terms: Terms) -> tuple[float, float]:
    """Wrap a path into the window, and return its position and d / (1 − d), or 0 if outside."""
    if terms.period and not terms.low <= position <= terms.high:
        position -= terms.period * np.floor((position - terms.low) / terms.period)
    if terms.circular or terms.low <= position <= terms.high:
        return position, min(terms.odds_gain * odds, terms.max_odds)
    return position, 0.0


@kernel
def score_row(axis: Axis, row: int, shift: float) -> tuple[float, Ints]:
    """Return a cell's score with its paths moved back by `shift`, and each path's atom or -1."""
    start, paths, atoms, terms = axis.offsets[row], axis.paths, axis.atoms, axis.terms
    benefit, misses = np.zeros((axis.offsets[row + 1] - start, len(atoms))), 1.0
    for path in range(start, axis.offsets[row + 1]):
        position, odds = in_view(paths[path, POSITION] - shift, paths[path, ODDS], terms)
        misses *= 1 + odds
        for atom in range(len(atoms)):
            residual = atoms[atom, POSITION] - position
            if terms.circular:
                residual = wrapped(residual, terms.period)
            falloff = (1 + residual**2 * atoms[atom, SHARPNESS]) ** 2
            ratio = odds * atoms[atom, PEAK_RATIO]
            if ratio > falloff:  # Only A > 1 has a benefit, and the level can only lower A.
                off_db = atoms[atom, LEVEL_DB] - paths[path, LEVEL_DB]
                ratio *= math.exp(-min(off_db**2 * atoms[atom, LEVEL_SHARPNESS], LEVEL_CAP))
                if ratio > falloff:
                    reality, ratio = atoms[atom, REALITY], ratio / falloff
                    benefit[path - start, atom] = pair_benefit(reality, ratio, terms.marginal)
    total, atom_of = assign(benefit)
    return total - math.log(misses), atom_of


@kernel
def matched_pairs(axis: Axis, row: int, shift: float) -> tuple[float, Ints, Floats, Floats]:
    """Return the score, and for each [pair] its path, residual (atom − path) and scale σ."""
    score, atom_of = score_row(axis, row, shift)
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
