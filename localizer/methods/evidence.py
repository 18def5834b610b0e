"""What one capture says about a device, before any prior is applied.

A finished fix has the clock's prior folded in, so fixes cannot be combined: two stations would
each count the one clock that they share. Evidence has no prior in it. A fix is evidence times the
priors, and the evidence of several captures simply adds.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from localizer.arrays import Floats, Ints


@dataclass(frozen=True, kw_only=True, eq=False)
class Proposals:
    """Points worth a look, as an importance sample. Each field is [point].

    Σ exp(log_likelihood + log_volume) · f estimates the integral of likelihood × f over the
    surveyed area and the clock bias, for any prior f.
    """

    xy_m: Floats  # [point, xy]
    bias_s: Floats
    cell: Ints  # The map cell whose paths scored the point.
    log_likelihood: Floats
    log_volume: Floats  # The area times the range of bias that the point stands for, in m² s.


@dataclass(frozen=True, kw_only=True, eq=False)
class Hypotheses:
    """A sum of Gaussians over x and y in metres and the clock bias in nanoseconds."""

    mean: Floats  # [hypothesis, x | y | bias]
    covariance: Floats  # [hypothesis, 3, 3]
    log_mass: Floats  # [hypothesis]: the log of its integral

    def __len__(self) -> int:
        return len(self.log_mass)

    @property
    def effective_count(self) -> float:
        """How many hypotheses of equal mass would have the same entropy."""
        log_share = self.log_mass - np.logaddexp.reduce(self.log_mass)
        return float(np.exp(-np.exp(log_share) @ log_share))

    def likeliest(self, most: int) -> Self:
        kept = np.argsort(-self.log_mass, kind="stable")[:most]
        return replace(self, **{name: values[kept] for name, values in vars(self).items()})

    def delayed(self, offset_ns: float, sigma_ns: float) -> Self:
        """With an offset and an independent error added to the bias."""
        added = np.diag([0, 0, sigma_ns**2])
        return replace(
            self, mean=self.mean + np.array([0, 0, offset_ns]), covariance=self.covariance + added
        )

    def log_mean_over_clock(self, sigma_ns: float, period_ns: float) -> float:
        """The log of the integral over position, averaged over a normal bias around 0."""
        log_prior = np.full(len(self), -np.log(period_ns))
        if np.isfinite(sigma_ns):
            bias_ns = self.mean[:, 2] - period_ns * np.round(self.mean[:, 2] / period_ns)
            variance = sigma_ns**2 + self.covariance[:, 2, 2]
            log_prior = -0.5 * (bias_ns**2 / variance + np.log(2 * np.pi * variance))
        return float(np.logaddexp.reduce(self.log_mass + log_prior))


@dataclass(frozen=True, kw_only=True, eq=False)
class Guide:
    """Where other evidence expects the device. It steers a search, and enters no likelihood."""

    expected: Hypotheses  # A density.
    anywhere: float  # The chance that the device is somewhere else entirely.


class Evidence(ABC):
    """Log-likelihoods are relative to a capture in which no mapped path arrived.

    So 0 means that the capture says nothing for or against a position. The clock bias b is that
    of the observation file: a sample at delay d belongs to the absolute delay trigger + d − b. An
    unsynchronized capture counts as having the trigger 0.
    """

    period_s: float  # Biases this far apart look the same.
    is_heard: bool  # Whether the capture holds more than noise.
    snr_db: float
    area_m2: float  # Of the map.

    @abstractmethod
    def propose(self, clock_sigma_s: float) -> Proposals:
        """Look at biases within a few `clock_sigma_s` of 0, or at all of them if it is infinite.

        The sigma only says where to look. It does not enter the likelihoods.
        """

    @abstractmethod
    def hypotheses(self, clock_sigma_s: float, guide: Guide | None = None) -> Hypotheses:
        """The likelihood as a sum of Gaussians, each about as wide as a cell at most.

        It is accurate where the likelihood times the guide is large, and may be missing elsewhere.
        """

    @abstractmethod
    def log_likelihood(self, xy_m: Floats, bias_s: Floats) -> Floats:
        """[position, bias] for positions [position, xy]; 0 where the map has no cell nearby.

        `bias_s` is [bias], or [position, bias] to give each position its own.
        """
