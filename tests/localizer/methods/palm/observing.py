"""Prepared observations, and the errors of their fixes."""

from types import SimpleNamespace

import numpy as np

from localizer.methods.palm.front_end.verifier import VerifiedAtoms
from localizer.methods.palm.matching.clock import hypotheses_of
from localizer.methods.palm.settings import ClockSettings
from localizer.preparation.cleaning import prepare
from localizer.radio.simulation import Channels, render
from localizer.radio.sounder import Condition, Sounder

PAPER = Sounder()
UNALIGNED = Sounder(first_arrival_aligned=False, has_profile=False)
WRAPPING_CSI = Sounder.csi(subcarriers=32)  # Its 320 ns are shorter than the yard's longest paths.


def observed(source, sounder=PAPER, seed=1, **condition):
    """Simulate and prepare observations of a map's cells, or of the given channels."""
    channels = source if isinstance(source, Channels) else Channels.of(source)
    rng = np.random.default_rng(seed)
    return prepare(render(channels, sounder, Condition(**condition), rng)).observations


def errors_m(estimator, observations):
    return np.linalg.norm(estimator.estimate(observations).xy_m - observations.true_xy_m, axis=1)


def paths(delay_ns, u, power):
    """One receiver's channel, 100 ns away."""
    delay_s, u, power = np.array([[100e-9 + 1e-9 * np.array(delay_ns)], [u], [power]], float)
    return Channels(xy_m=np.zeros((1, 2)), delay_s=delay_s, u=u, power=power)


def anchor_shifts(delay, power, reality, path_delay):
    """The shifts that these atoms' clock hypotheses give a cell with paths, strongest first."""
    unused = np.ones(len(delay))
    atoms = VerifiedAtoms(
        np.array(delay, float), np.array(power), unused, unused, np.array(reality)
    )
    window = SimpleNamespace(aligned=False, synchronized=True)
    slots, delays = hypotheses_of(window, atoms, ClockSettings(), absolute_axis=True)
    return (np.array([0, *path_delay])[slots] - delays).tolist()
