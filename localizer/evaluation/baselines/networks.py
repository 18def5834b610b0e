"""The paper's learned baselines: convolutional networks on the joint map, without the clock."""

from abc import abstractmethod
from dataclasses import asdict, dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from localizer.arrays import Floats, Ints
from localizer.evaluation.baselines.ladder import CellScorer
from localizer.evaluation.baselines.learning import (
    images_of,
    load_weights,
    optimize,
    seeded_torch,
    training_images,
    weights_of,
)
from localizer.evaluation.baselines.signatures import lags_s
from localizer.maps.radio_map import RadioMap
from localizer.methods.interface import FitTask, Model
from localizer.radio.observations import PowerMaps
from localizer.radio.sounder import Sounder

_POSITION_WAVES = 128
_MAX_CLASSES = 4096  # Per training step. On a larger map, this many cells are drawn at random.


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
    def fit(cls, task: FitTask) -> Model:
        radio_map, sounder, rng = task.radio_map, task.sounder, task.rng
        recipe, training_map = cls.RECIPE, radio_map.take(task.split.training)
        settings = {
            "centre_m": training_map.xy_m.mean(axis=0).tolist(),
            "scale_m": max(float(np.ptp(training_map.xy_m, axis=0).max()) / 2, radio_map.spacing_m),
            "spacing_m": radio_map.spacing_m,
            "recipe": asdict(recipe),
        }
        with seeded_torch(rng):
            untrained = weights_of(_network(recipe, sounder, cls.OUTPUTS))
        learner = cls(training_map, sounder, Model(settings=settings, arrays=untrained))

        def batch_loss() -> Tensor:
            cells = rng.integers(len(training_map), size=recipe.batch)
            images = training_images(training_map, cells, sounder, rng)
            return learner._loss(learner._network(images), cells, rng)

        optimize(learner._network, batch_loss, recipe.steps, recipe.learning_rate, task.progress)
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

    A class's output weights are not learned. They are sines and cosines of the cell's position.
    So the network can also answer with cells that were held out of training for calibration.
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
