"""What the learned baselines share: their input images, and the training loop."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn

from localizer.arrays import Ints
from localizer.evaluation.baselines.signatures import profiles_of, windows
from localizer.maps.radio_map import RadioMap
from localizer.methods.interface import Model
from localizer.preparation.cleaning import simulate_prepared
from localizer.preparation.comb import power_maps_of
from localizer.progress import Progress
from localizer.radio.observations import Observations, PowerMaps
from localizer.radio.sounder import Condition, Sounder

_TRAINING_SNR_DB = (0.0, 22.0)
_TRAINING_SNAPSHOTS = (1, 2, 4, 4, 4, 16)
_CONDITIONS_PER_BATCH = 4
_PEAK_LAG_SAMPLES = 16


def images_of(maps: PowerMaps, sounder: Sounder) -> Tensor:
    """Return [observation, 1, beam, lag]: amplitudes above the noise, scaled to a peak of 1."""
    excess = np.sqrt(maps.power.clip(0)) - 1
    if not maps.first_arrival_aligned:
        # The first arrival is unknown, so the image starts shortly before the strongest peak.
        shifted = windows(excess, sounder)
        lag = min(_PEAK_LAG_SAMPLES, shifted.shape[-1] // 4)
        arrival = profiles_of(maps).argmax(axis=1) - lag
        arrival = arrival if sounder.kind == "csi" else arrival.clip(0)
        excess = shifted[np.arange(len(maps)), :, arrival]
    peak = excess.max(axis=(1, 2), keepdims=True).clip(1e-3)
    return torch.from_numpy(excess / peak)[:, None]


def training_images(
    radio_map: RadioMap, cells: Ints, sounder: Sounder, rng: np.random.Generator
) -> Tensor:
    """Simulate one new observation of each cell, at random SNRs and snapshot counts."""
    batches: list[Observations] = []
    for part in np.array_split(cells, _CONDITIONS_PER_BATCH):
        snapshots = int(rng.choice(_TRAINING_SNAPSHOTS))
        condition = Condition(snr_db=rng.uniform(*_TRAINING_SNR_DB), snapshots=snapshots)
        batches.append(simulate_prepared(radio_map, part, sounder, condition, rng))
    return torch.cat([images_of(power_maps_of(one), sounder) for one in batches])


def optimize(
    network: nn.Module,
    batch_loss: Callable[[], Tensor],
    steps: int,
    learning_rate: float,
    progress: Progress,
) -> None:
    """Train the network with AdamW under a one-cycle schedule."""
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, learning_rate, steps, pct_start=0.15)
    network.train()
    for step in range(steps):
        optimizer.zero_grad()
        batch_loss().backward()
        optimizer.step()
        schedule.step()
        progress("Training a network", step + 1, steps)
    network.eval()


@contextmanager
def seeded_torch(rng: np.random.Generator) -> Iterator[None]:
    """Seed torch's global generator inside the block, and restore its state afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(int(rng.integers(2**63)))
        yield


def weights_of(network: nn.Module) -> dict[str, np.ndarray]:
    return {
        name: np.array(value.numpy(), order="C") for name, value in network.state_dict().items()
    }


def load_weights(network: nn.Module, model: Model) -> None:
    network.load_state_dict({name: torch.tensor(value) for name, value in model.arrays.items()})
    network.eval()
