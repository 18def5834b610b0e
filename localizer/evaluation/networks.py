"""The paper's learned baselines: convolutional networks on the joint map, without the clock."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from localizer.arrays import Floats, Ints
from localizer.evaluation.ladder import CellScorer
from localizer.evaluation.signatures import as_power_maps, lags_s, profiles_of, windows
from localizer.holdout import Split
from localizer.method import Model
from localizer.observation import Observations, PowerMaps
from localizer.preparation import prepare
from localizer.progress import Progress
from localizer.radiomap import RadioMap
from localizer.simulation import simulate
from localizer.sounder import Condition, Sounder

_TRAINING_SNR_DB = (0.0, 22.0)
_TRAINING_SNAPSHOTS = (1, 2, 4, 4, 4, 16)
_CONDITIONS_PER_BATCH = 4
_POSITION_WAVES = 128
_MAX_CLASSES = 4096  # Per step; a larger map draws that many rivals at random.
_PEAK_LAG_SAMPLES = 16


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """A network's size, and how long it trains. Every batch is freshly rendered."""

    channels: tuple[int, ...] = (16, 32, 32)
    hidden: int = 128
    steps: int = 1200
    batch: int = 64
    learning_rate: float = 3e-3


class _Cnn(CellScorer):
    RECIPE: ClassVar[Recipe] = Recipe()
    OUTPUTS: ClassVar[int]

    def __init__(self, radio_map: RadioMap, sounder: Sounder, model: Model) -> None:
        super().__init__(radio_map, sounder, model)
        self._network = _network(self.RECIPE, self.sounder, self.OUTPUTS)
        load_weights(self._network, model)
        self._centre_m = np.array(model.settings["centre_m"])
        self._scale_m = model.settings["scale_m"]

    @classmethod
    def fit(
        cls,
        radio_map: RadioMap,
        sounder: Sounder,
        split: Split,
        rng: np.random.Generator,
        progress: Progress,
    ) -> Model:
        recipe, taught = cls.RECIPE, radio_map.take(split.training)
        settings = {
            "centre_m": taught.xy_m.mean(axis=0).tolist(),
            "scale_m": max(float(np.ptp(taught.xy_m, axis=0).max()) / 2, radio_map.spacing_m),
            "spacing_m": radio_map.spacing_m,
            "recipe": asdict(recipe),
        }
        with seeded_torch(rng):
            untrained = weights_of(_network(recipe, sounder, cls.OUTPUTS))
        learner = cls(taught, sounder, Model(settings=settings, arrays=untrained))

        def batch_loss() -> Tensor:
            cells = rng.integers(len(taught), size=recipe.batch)
            images = training_images(taught, cells, sounder, rng)
            return learner._loss(learner._network(images), cells, rng)

        optimize(learner._network, batch_loss, recipe.steps, recipe.learning_rate, progress)
        return Model(settings=settings, arrays=weights_of(learner._network))

    @abstractmethod
    def _loss(self, outputs: Tensor, cells: Ints, rng: np.random.Generator) -> Tensor: ...

    def _outputs(self, maps: PowerMaps) -> Tensor:
        with torch.inference_mode():
            return self._network(images_of(maps, self.sounder))

    def _scaled(self, xy_m: Floats) -> Tensor:
        return torch.tensor((xy_m - self._centre_m) / self._scale_m, dtype=torch.float32)


class CnnRegression(_Cnn):
    """Outputs x and y, trained for the least mean distance."""

    OUTPUTS = 2

    def scores(self, maps: PowerMaps) -> Floats:
        return -np.linalg.norm(self._regressed_m(maps)[:, None] - self.radio_map.xy_m, axis=2)

    def positions(self, scores: Floats, maps: PowerMaps) -> Floats:
        return self._regressed_m(maps)

    def _regressed_m(self, maps: PowerMaps) -> Floats:
        return self._centre_m + self._scale_m * self._outputs(maps).numpy()

    def _loss(self, outputs: Tensor, cells: Ints, rng: np.random.Generator) -> Tensor:
        return (outputs - self._scaled(self.radio_map.xy_m[cells])).norm(dim=1).mean()


class CnnClassification(_Cnn):
    """One class per cell, trained by cross-entropy.

    A class's weights are fixed plane waves of the cell's position, so the cells that were kept
    from training for the sake of calibration are classes too.
    """

    OUTPUTS = 2 * _POSITION_WAVES

    def __init__(self, radio_map: RadioMap, sounder: Sounder, model: Model) -> None:
        super().__init__(radio_map, sounder, model)
        finest = np.pi * self._scale_m / (2 * model.settings["spacing_m"])
        order = np.arange(_POSITION_WAVES)
        length = 1 + finest * (order / _POSITION_WAVES) ** 2
        heading_rad = order * np.pi * (3 - 5**0.5)  # The golden angle spreads them evenly.
        waves = length * np.array([np.cos(heading_rad), np.sin(heading_rad)])
        phase = self._scaled(radio_map.xy_m) @ torch.tensor(waves, dtype=torch.float32)
        self._classes = torch.cat([phase.cos(), phase.sin()], dim=1) / 4  # [cell, output]

    def scores(self, maps: PowerMaps) -> Floats:
        return (self._outputs(maps) @ self._classes.T).log_softmax(dim=1).numpy()

    def _loss(self, outputs: Tensor, cells: Ints, rng: np.random.Generator) -> Tensor:
        rivals = np.union1d(cells, rng.permutation(len(self.radio_map))[:_MAX_CLASSES])
        xy = self._scaled(self.radio_map.xy_m)
        # Labels are blurred by one spacing, as a query lies between cells.
        spacings = torch.cdist(xy[cells], xy[rivals]) * self._scale_m / self.radio_map.spacing_m
        labels = (-(spacings**2) / 2).clamp(min=-30).softmax(dim=1)
        return nn.functional.cross_entropy(outputs @ self._classes[rivals].T, labels)


class StrongCnn(CnnClassification):
    """The classifier with another layer and about four times the weights."""

    RECIPE = Recipe(channels=(32, 48, 64, 64), hidden=256)


def images_of(maps: PowerMaps, sounder: Sounder) -> Tensor:
    """[observation, 1, beam, lag]: amplitudes above the noise, about 1 at the strongest."""
    excess = np.sqrt(maps.power.clip(0)) - 1
    if not maps.first_arrival_aligned:
        # The strongest peak stands in for the first arrival, which is at it or before it.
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
    """One fresh observation of each cell, at random SNRs and snapshot counts."""
    batches: list[Observations] = []
    for part in np.array_split(cells, _CONDITIONS_PER_BATCH):
        snapshots = int(rng.choice(_TRAINING_SNAPSHOTS))
        condition = Condition(snr_db=rng.uniform(*_TRAINING_SNR_DB), snapshots=snapshots)
        batches.append(prepare(simulate(radio_map, part, sounder, condition, rng)).observations)
    return torch.cat([images_of(as_power_maps(one), sounder) for one in batches])


def optimize(
    network: nn.Module,
    batch_loss: Callable[[], Tensor],
    steps: int,
    learning_rate: float,
    progress: Progress,
) -> None:
    """AdamW under a one-cycle schedule."""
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
    """Seed torch's global generator for a while, and give it back as it was."""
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


def _network(recipe: Recipe, sounder: Sounder, outputs: int) -> nn.Module:
    layers: list[nn.Module] = []
    inputs, beams, lags = 1, sounder.antennas, len(lags_s(sounder))
    for depth, channels in enumerate(recipe.channels):
        kernel, stride = {0: ((3, 7), (1, 4)), 1: ((3, 3), (2, 2))}.get(depth, ((3, 3), (1, 1)))
        padding = (kernel[0] // 2, kernel[1] // 2)
        convolution = nn.Conv2d(inputs, channels, kernel, stride, padding, bias=False)
        layers += [convolution, nn.BatchNorm2d(channels), nn.ReLU()]
        inputs, beams, lags = channels, -(-beams // stride[0]), -(-lags // stride[1])
    layers += [nn.Flatten(), nn.Linear(inputs * beams * lags, recipe.hidden, bias=False)]
    layers += [nn.BatchNorm1d(recipe.hidden), nn.ReLU(), nn.Linear(recipe.hidden, outputs)]
    return nn.Sequential(*layers).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
