"""Splits a marginal into atoms, which may lie closer together than one resolution bin.

The marginal is fitted as a non-negative sum of shifted pulses or beam patterns, with less weight on
noisier samples. Neighbouring terms of that sum are then merged into atoms.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import kernel
from localizer.methods.palm.front_end.marginals import Marginal, marginals_of
from localizer.methods.palm.front_end.nnls import whitened_solve
from localizer.methods.palm.merging import merge_axis, wrapped
from localizer.methods.palm.settings import FrontEndSettings
from localizer.methods.palm.window import Window
from localizer.radio.sounder import beam_response

EVIDENCE_COUNT = 9
_EARLIEST = -0.3  # resolution bins; an aligned map has no path before its zero


class Candidates(NamedTuple):
    """One axis's atoms before the verifier, strongest first. Arrays are [atom] unless noted."""

    position: Floats  # In delay: on the window's axis. In angle: in beams, from u = −1.
    power: Floats  # Over the noise of one sample.
    scale: Floats  # σ_j: the position's standard deviation that the noise causes.
    significance: Floats  # The power over its own standard deviation.
    evidence: Floats  # [atom, EVIDENCE_COUNT]: the verifier's inputs, scaled to about ±1


class _Dictionary(NamedTuple):
    columns: Floats  # [column + 1, sample]; the last is the noise floor
    slopes: Floats  # [column, sample], per resolution bin
    position: Floats  # [column], in resolution bins from the first sample
    period: float
    sample_step: float


def super_resolve(window: Window, settings: FrontEndSettings) -> tuple[Candidates, Candidates]:
    """Return the window's delay atoms and its angle atoms."""
    profile, spectrum = marginals_of(window, settings)
    beams, count = window.power.shape
    unit = window.step / window.pulse_step
    earliest = (_EARLIEST - window.start) / unit if window.aligned else -math.inf
    pulses = _pulses(count, window.pulse_step, settings.oversampling)
    delay = _recover(profile, pulses, earliest, window.snapshots, settings)
    patterns = _patterns(beams, 2 * settings.oversampling)
    angle = _recover(spectrum, patterns, -math.inf, window.snapshots, settings)
    return delay._replace(position=window.start + unit * delay.position), angle


@lru_cache(maxsize=16)
def _pulses(count: int, step: float, oversampling: int) -> _Dictionary:
    position = np.arange(0, (count - 1) * step + 1e-6, 1 / oversampling)
    offset = step * np.arange(count) - position[:, None]
    slopes = (np.sinc(offset - 1e-3) ** 2 - np.sinc(offset + 1e-3) ** 2) / 2e-3
    columns = np.vstack([np.sinc(offset) ** 2, np.ones(count)])
    return _Dictionary(columns, slopes, position, 0.0, step)


@lru_cache(maxsize=16)
def _patterns(beams: int, oversampling: int) -> _Dictionary:
    position = np.arange(beams * oversampling) / oversampling
    patterns = abs(beam_response(2 * position / beams - 1, beams)).astype(float) ** 2
    slopes = (np.roll(patterns, -1, axis=0) - np.roll(patterns, 1, axis=0)) * oversampling / 2
    return _Dictionary(np.vstack([patterns, np.ones(beams)]), slopes, position, float(beams), 1.0)


def _recover(
    marginal: Marginal,
    dictionary: _Dictionary,
    earliest: float,
    snapshots: int,
    settings: FrontEndSettings,
) -> Candidates:
    excess = marginal.power - marginal.floor
    offered = _near_energy(dictionary, excess, marginal.noise, earliest, settings.column_z)
    columns = dictionary.columns[offered]
    # A sample's noise grows with its true mean μ. With few snapshots the samples estimate μ poorly,
    # so the fit is done twice, and the first fit gives μ for the second.
    deviation = np.maximum(excess, 0) / math.sqrt(snapshots) + marginal.noise
    amplitude = whitened_solve(columns, marginal.power, deviation)
    deviation = amplitude[:-1] @ columns[:-1] / math.sqrt(snapshots) + marginal.noise
    amplitude = whitened_solve(columns, marginal.power, deviation)

    position, power = dictionary.position[offered[:-1]], amplitude[:-1]
    atoms, atom_of = merge_axis(
        position, power, settings.merge_width, dictionary.period, settings.max_atoms
    )
    scale, significance = _precision(atoms, dictionary, deviation, settings.max_scale)
    spread = _spread(atoms, atom_of, position, power, dictionary.period)
    evidence = _evidence(atoms, scale, significance, spread, marginal, dictionary)
    return Candidates(atoms[:, 0], atoms[:, 1], scale, significance, evidence)


@kernel
def _near_energy(
    dictionary: _Dictionary, excess: Floats, noise: Floats, earliest: float, least_z: float
) -> Ints:
    """Return the columns that match some power above the noise, and last the noise floor's."""
    columns, count = dictionary.columns, len(dictionary.position)
    offered, found = np.empty(count + 1, np.int64), 0
    for column in range(count):
        matched = variance = 0.0
        for sample in range(len(excess)):
            matched += columns[column, sample] * excess[sample]
            variance += (columns[column, sample] * noise[sample]) ** 2
        if matched > least_z * math.sqrt(variance) and dictionary.position[column] >= earliest:
            offered[found] = column
            found += 1
    offered[found] = count
    return offered[: found + 1]


@kernel
def _precision(
    atoms: Floats, dictionary: _Dictionary, deviation: Floats, max_scale: float
) -> tuple[Floats, Floats]:
    """Return each atom's scale and significance, from its Fisher information."""
    scale, significance = np.empty(len(atoms)), np.empty(len(atoms))
    count = len(dictionary.position)
    for atom in range(len(atoms)):
        column = round(atoms[atom, 0] / dictionary.position[min(1, count - 1)]) % count
        of_position = of_power = 0.0
        for sample in range(len(deviation)):
            of_position += (dictionary.slopes[column, sample] / deviation[sample]) ** 2
            of_power += (dictionary.columns[column, sample] / deviation[sample]) ** 2
        scale[atom] = 1 / math.sqrt(atoms[atom, 1] ** 2 * of_position + 1 / max_scale**2)
        significance[atom] = atoms[atom, 1] * math.sqrt(of_power)
    return scale, significance


@kernel
def _spread(atoms: Floats, atom_of: Ints, position: Floats, power: Floats, period: float) -> Floats:
    """Return [atom]: the mean distance of its columns from it, which is how wide its peak is."""
    spread = np.zeros(len(atoms))
    for column in range(len(atom_of)):
        atom = atom_of[column]
        if atom >= 0:
            distance = abs(wrapped(position[column] - atoms[atom, 0], period))
            spread[atom] += distance * power[column] / atoms[atom, 1]
    return spread


@kernel
def _evidence(
    atoms: Floats,
    scale: Floats,
    significance: Floats,
    spread: Floats,
    marginal: Marginal,
    dictionary: _Dictionary,
) -> Floats:
    """Describe each atom to the verifier.

    The columns are its power relative to the strongest atom, its power over noise, its
    significance, its scale, its distance to a stronger atom, the sidelobes of stronger atoms at its
    place, its width, the joint map's peak at its place, and its rank. Each is scaled to about ±1.
    """
    evidence = np.empty((len(atoms), EVIDENCE_COUNT))
    for atom in range(len(atoms)):
        position, power = atoms[atom, 0], atoms[atom, 1]
        isolation, leakage = 30.0, 0.0
        for stronger in range(atom):
            distance = abs(wrapped(position - atoms[stronger, 0], dictionary.period))
            isolation = min(isolation, distance)
            leakage += atoms[stronger, 1] / (1 + (math.pi * distance) ** 2)
        sample = round(position / dictionary.sample_step) % len(marginal.power)
        evidence[atom, 0] = max(math.log10(power / atoms[0, 1]), -4.0) + 1
        evidence[atom, 1] = min(max(math.log10(power), -2.0), 5.0)
        evidence[atom, 2] = math.log(significance[atom] + 0.2)
        evidence[atom, 3] = 10 * scale[atom] - 2
        evidence[atom, 4] = math.log(isolation + 0.1) - 1
        evidence[atom, 5] = math.log(leakage / power + 0.01) / 2
        evidence[atom, 6] = 8 * spread[atom]
        evidence[atom, 7] = 2 * math.log(1 + min(marginal.peak_z[sample], 100.0)) - 3
        evidence[atom, 8] = atom / 4 - 1
    return evidence
