"""The verifier: a small MLP per axis that gives each atom its probability of being a real path."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from localizer.arrays import Floats
from localizer.methods.palm.front_end.super_resolution import EVIDENCE_COUNT, Candidates
from localizer.methods.palm.window import Window

AXES = ("delay", "angle")
LAYER_WIDTHS = (EVIDENCE_COUNT + 5, 32, 32, 1)
SNR_RANGE_DB = (-3.0, 30.0)  # The networks are trained on this range. Other SNRs are clipped to it.
MAX_SNAPSHOTS = 32
LEAST_REALITY = 0.05  # Less likely atoms are dropped, but the likeliest one is always kept.


class VerifiedAtoms(NamedTuple):
    """One axis's verified atoms, strongest first; each [atom]. See `Candidates`."""

    position: Floats
    power: Floats
    scale: Floats
    significance: Floats
    reality: Floats  # p_j: the probability that the atom is a real path


def condition_features(snr_db: float, snapshots: int, has_profile: bool) -> list[float]:
    """Return the inputs that tell both networks the operating condition."""
    snr_db = min(max(snr_db, SNR_RANGE_DB[0]), SNR_RANGE_DB[1])
    return [snr_db / 10 - 1, math.log(min(snapshots, MAX_SNAPSHOTS) / 4), float(has_profile)]


def features_of(candidates: Candidates, window: Window, axis: str) -> Floats:
    """Return the verifier's inputs, [atom, feature]."""
    features = np.zeros((len(candidates.power), LAYER_WIDTHS[0]))
    features[:, :EVIDENCE_COUNT] = candidates.evidence
    condition = condition_features(window.snr_db, window.snapshots, window.profile is not None)
    features[:, EVIDENCE_COUNT:-1] = [*condition, window.aligned]
    if window.aligned and axis == "delay":
        features[:, -1] = 2 / (1 + 4 * candidates.position**2)  # A path is known to lie at zero.
    return features


class Verifier:
    """Runs the trained network in NumPy. For ten atoms, torch's overhead would dominate."""

    def __init__(self, arrays: Mapping[str, Floats], axis: str) -> None:
        self.axis = axis
        self._layers = [
            tuple(
                arrays[f"verifier.{axis}.{n}.{part}"].astype(float) for part in ("weight", "bias")
            )
            for n in range(len(LAYER_WIDTHS) - 1)
        ]

    def reality(self, features: Floats) -> Floats:
        """Return [atom]: the probability that each atom is a real path."""
        for weight, bias in self._layers[:-1]:
            features = np.maximum(features @ weight + bias, 0)
        weight, bias = self._layers[-1]
        return expit((features @ weight + bias)[:, 0])

    def __call__(self, candidates: Candidates, window: Window) -> VerifiedAtoms:
        reality = self.reality(features_of(candidates, window, self.axis))
        kept = reality >= min(LEAST_REALITY, reality.max(initial=0))
        return VerifiedAtoms(*(column[kept] for column in (*candidates[:4], reality)))
