"""The training loop that both networks share. All randomness comes from NumPy's generator."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch

from localizer.arrays import Floats

Weights = Mapping[str, torch.Tensor]
_WARM_UP_SHARE = 0.05


def random_weights(rng: np.random.Generator, shape: tuple[int, ...], inputs: int) -> Floats:
    """Draw initial weights by He's rule, for units with this many inputs."""
    return rng.normal(0, math.sqrt(2 / inputs), shape)


def minimize(
    loss_at: Callable[[Weights, int], torch.Tensor],
    initial: Mapping[str, Floats],
    steps: int,
    learning_rate: float,
) -> dict[str, Floats]:
    """Run Adam with a warm-up and a cosine decay. `loss_at` takes the weights and the step."""
    weights = {
        name: torch.tensor(values, dtype=torch.float32, requires_grad=True)
        for name, values in initial.items()
    }
    optimizer = torch.optim.Adam(weights.values(), betas=(0.9, 0.98), fused=True)
    for step in range(steps):
        warmth = min(1.0, (step + 1) / (_WARM_UP_SHARE * steps))
        decay = (1 + math.cos(math.pi * step / steps)) / 2
        optimizer.param_groups[0]["lr"] = learning_rate * warmth * decay
        optimizer.zero_grad()
        loss_at(weights, step).backward()
        torch.nn.utils.clip_grad_norm_(weights.values(), 1.0)
        optimizer.step()
    return {name: values.detach().numpy() for name, values in weights.items()}
