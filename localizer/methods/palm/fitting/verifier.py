"""Trains the verifier of one axis to tell real atoms from spurious ones."""

from itertools import pairwise

import numpy as np
import torch
from torch.nn import functional

from localizer.arrays import Floats
from localizer.methods.palm.fitting.descent import Weights, minimize, random_weights
from localizer.methods.palm.fitting.examples import Examples
from localizer.methods.palm.front_end.verifier import LAYER_WIDTHS

_EPOCHS = 12
_LEAST_STEPS = 60
_BATCH = 512
_LEARNING_RATE = 1e-2


def train_verifier(examples: Examples, axis: str, rng: np.random.Generator) -> dict[str, Floats]:
    """Return the arrays that `Verifier` loads. Real and spurious atoms each make half the loss."""
    initial = {}
    for layer, (inputs, outputs) in enumerate(pairwise(LAYER_WIDTHS)):
        initial[f"{layer}.weight"] = random_weights(rng, (inputs, outputs), inputs)
        initial[f"{layer}.bias"] = np.zeros(outputs)
    count, real_count = len(examples.real), np.count_nonzero(examples.real)
    class_size = np.where(examples.real, real_count, count - real_count)
    features, real, importance = (
        torch.tensor(values, dtype=torch.float32)
        for values in (examples.features, examples.real, count / (2 * class_size))
    )

    def loss_at(weights: Weights, step: int) -> torch.Tensor:
        rows = torch.from_numpy(rng.integers(count, size=_BATCH))
        predicted = logits(weights, features[rows])
        return functional.binary_cross_entropy_with_logits(predicted, real[rows], importance[rows])

    steps = max(_LEAST_STEPS, _EPOCHS * count // _BATCH) if count else 0
    trained = minimize(loss_at, initial, steps, _LEARNING_RATE)
    return {f"verifier.{axis}.{name}": values for name, values in trained.items()}


def logits(weights: Weights, features: torch.Tensor) -> torch.Tensor:
    """Return [atom]: the log-odds that each atom is real."""
    for layer in range(len(LAYER_WIDTHS) - 1):
        features = features.relu() if layer else features
        features = features @ weights[f"{layer}.weight"] + weights[f"{layer}.bias"]
    return features[:, 0]
