"""Two of the paper's baselines, which denoise the observation by diffusion and then correlate.

Both models diffuse the square root of a cell's clean power map, in its leading principal
components, which keeps them small. They take power maps that are aligned on the first arrival, and
like the paper's other baselines they get no clock.
"""

from abc import abstractmethod
from dataclasses import replace
from itertools import pairwise
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from localizer.arrays import Floats
from localizer.evaluation.baselines import learning
from localizer.evaluation.baselines.ladder import JointCorrelation
from localizer.evaluation.baselines.signatures import clean_maps
from localizer.maps.holdout import hidden_folds
from localizer.maps.radio_map import RadioMap
from localizer.methods.interface import FitTask, Model
from localizer.preparation.cleaning import simulate_prepared
from localizer.radio.observations import PowerMaps
from localizer.radio.sounder import Condition, Sounder

_COMPONENTS = 192
_WIDTH = 256
_INPUT_GAIN = 4.0
_MAX_TRAINING_CELLS = 10_000
_BATCH = 128
_LEARNING_RATE = 2e-3
# A clean map has a norm of about 2, so the highest level drowns it and the lowest leaves it clear.
_NOISE_LEVELS = np.geomspace(2.0, 0.02, 32)
_GUIDANCES = (0.6, 1.2, 2.5, 5.0, 10.0, 20.0)
_TUNING_CELLS = 100


class Denoiser(nn.Module):
    """Predicts the clean map from a noisy one and perhaps an observation, each [map, component].

    A residual perceptron corrects the best linear denoiser.
    """

    mean: Tensor  # [pixel]
    basis: Tensor  # [component, pixel], orthonormal
    variance: Tensor  # [component]

    def __init__(self, pixels: int, conditional: bool) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(pixels))
        self.register_buffer("basis", torch.zeros(_COMPONENTS, pixels))
        self.register_buffer("variance", torch.zeros(_COMPONENTS))
        self.entry = nn.Linear(_COMPONENTS * (1 + conditional) + 1, _WIDTH)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.LayerNorm(_WIDTH),
                nn.Linear(_WIDTH, _WIDTH),
                nn.SiLU(),
                nn.Linear(_WIDTH, _WIDTH),
            )
            for _ in range(3)
        )
        self.correction = nn.Linear(_WIDTH, _COMPONENTS)
        nn.init.zeros_(self.correction.weight)

    def fit_basis(self, clean: Tensor) -> None:
        """Find the principal components of maps [cell, pixel]. With few cells, some stay zero."""
        self.mean[:] = clean.mean(dim=0)
        _, singular, basis = torch.linalg.svd(clean - self.mean, full_matrices=False)
        self.basis[: len(basis)] = basis[:_COMPONENTS]
        self.variance[: len(basis)] = singular[:_COMPONENTS] ** 2 / len(clean)

    def encode(self, pixels: Tensor) -> Tensor:
        return (pixels - self.mean) @ self.basis.T

    def decode(self, components: Tensor) -> Tensor:
        return self.mean + components @ self.basis

    def forward(self, diffused: Tensor, level: Tensor, *observed: Tensor) -> Tensor:
        """The noise level is [map, 1]."""
        kept = self.variance / (self.variance + level**2)
        linear = kept * diffused
        hidden = self.entry(_INPUT_GAIN * torch.cat([linear, level.log() / 8, *observed], dim=1))
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return linear + level * kept.sqrt() * self.correction(hidden)


class _Diffusion(JointCorrelation):
    CONDITIONAL: ClassVar[bool]
    STEPS: ClassVar[int] = 3000

    def __init__(self, radio_map: RadioMap, sounder: Sounder, model: Model) -> None:
        super().__init__(radio_map, sounder, model)
        self._denoiser = Denoiser(sounder.antennas * sounder.delay_count, self.CONDITIONAL)
        learning.load_weights(self._denoiser, model)
        self._denoiser.requires_grad_(False)

    @classmethod
    def fit(cls, task: FitTask) -> Model:
        sounder, rng = task.sounder, task.rng
        training_map = task.radio_map.take(task.split.training[:_MAX_TRAINING_CELLS])
        power = np.concatenate(list(clean_maps(training_map, sounder)))
        pixels = torch.from_numpy(power).sqrt().flatten(1)

        def batch_loss() -> Tensor:
            cells = rng.integers(len(training_map), size=_BATCH // 2)
            observed = []
            if cls.CONDITIONAL:  # Rendering is the slow part, so each observation serves twice.
                images = learning.training_images(training_map, cells, sounder, rng)
                observed.append(denoiser.encode(images.flatten(1)).repeat(2, 1))
            clean = denoiser.encode(pixels[cells]).repeat(2, 1)
            level = torch.tensor(rng.choice(_NOISE_LEVELS, (_BATCH, 1)), dtype=torch.float32)
            error = denoiser(clean + level * torch.randn_like(clean), level, *observed) - clean
            return (error.square().sum(dim=1, keepdim=True) / level.clamp(max=0.5)).mean()

        with learning.seeded_torch(rng):
            denoiser = Denoiser(pixels.shape[1], cls.CONDITIONAL)
            denoiser.fit_basis(pixels)
            learning.optimize(denoiser, batch_loss, cls.STEPS, _LEARNING_RATE, task.progress)
        return Model(settings={"steps": cls.STEPS}, arrays=learning.weights_of(denoiser))

    @abstractmethod
    def _denoise(
        self, diffused: Tensor, level: Tensor, observed: Tensor, snr: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the estimate of the clean map, and a guidance term to add to the next state."""

    @abstractmethod
    def _observed(self, maps: PowerMaps) -> Tensor: ...

    def scores(self, maps: PowerMaps) -> Floats:
        """Draw one clean map by ancestral sampling, and correlate it with every cell's."""
        generator, shape = torch.Generator().manual_seed(0), (len(maps), _COMPONENTS)
        observed = self._observed(maps)
        snr = torch.tensor(10 ** (maps.snr_db / 10), dtype=torch.float32)[:, None]
        diffused = _NOISE_LEVELS[0] * torch.randn(shape, generator=generator)
        for level, lower in pairwise(_NOISE_LEVELS.tolist()):
            clean, push = self._denoise(diffused, torch.full((len(maps), 1), level), observed, snr)
            kept = (lower / level) ** 2
            fresh = lower * (1 - kept) ** 0.5 * torch.randn(shape, generator=generator)
            diffused = clean + kept * (diffused - clean) + fresh + push
        power = self._denoiser.decode(clean).clamp(min=0).square().numpy()
        return super().scores(maps.with_values(power=power.reshape(maps.power.shape)))


class ConditionalDiffusion(_Diffusion):
    """The denoiser sees the observation at every step."""

    CONDITIONAL = True

    def _observed(self, maps: PowerMaps) -> Tensor:
        return self._denoiser.encode(learning.images_of(maps, self.sounder).flatten(1))

    def _denoise(
        self, diffused: Tensor, level: Tensor, observed: Tensor, snr: Tensor
    ) -> tuple[Tensor, Tensor]:
        return self._denoiser(diffused, level, observed), torch.zeros(())


class PosteriorSampling(_Diffusion):
    """An unconditional prior, steered by the gradient of the measurement's residual."""

    CONDITIONAL = False

    @classmethod
    def fit(cls, task: FitTask) -> Model:
        radio_map, sounder, prior = task.radio_map, task.sounder, super().fit(task)
        models = [replace(prior, settings={**prior.settings, "guidance": g}) for g in _GUIDANCES]
        log_error = np.zeros(len(models))
        for cells, others in hidden_folds(radio_map, task.split.tuning[:_TUNING_CELLS]):
            maps = simulate_prepared(radio_map, cells, sounder, Condition(snr_db=10.0), task.rng)
            for index, model in enumerate(models):
                offset_m = cls(others, sounder, model).estimate(maps).xy_m - maps.true_xy_m
                log_error[index] += np.log1p(np.linalg.norm(offset_m, axis=1)).sum()
        return models[log_error.argmin()]

    def _observed(self, maps: PowerMaps) -> Tensor:
        """Return the square root of the power, whose noise is about the same at every level."""
        return torch.from_numpy(maps.power).flatten(1).sqrt()

    def _denoise(
        self, diffused: Tensor, level: Tensor, observed: Tensor, snr: Tensor
    ) -> tuple[Tensor, Tensor]:
        diffused = diffused.clone().requires_grad_()
        clean = self._denoiser(diffused, level)
        residual = observed - (1 + snr * self._denoiser.decode(clean) ** 2).sqrt()
        (slope,) = torch.autograd.grad(residual.square().sum(), diffused)
        direction = slope / slope.norm(dim=1, keepdim=True).clamp(min=1e-12)
        return clean.detach(), -self.model.settings["guidance"] * level * direction
