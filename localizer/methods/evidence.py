"""What one capture says about a device, before any prior is applied.

A finished fix has the clock's prior folded in, so fixes cannot be combined: two stations would
each count the one clock that they share. Evidence has no prior in it. A fix is evidence times the
priors, and the evidence of several captures simply adds.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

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


class Evidence(ABC):
    """Log-likelihoods are relative to a capture in which no mapped path arrived.

    So 0 means that the capture says nothing for or against a position. The clock bias b is that
    of the observation file: a sample at delay d belongs to the absolute delay trigger + d − b. An
    unsynchronized capture counts as having the trigger 0.
    """

    period_s: float  # Biases this far apart look the same.
    is_heard: bool  # Whether the capture holds more than noise.
    snr_db: float

    @abstractmethod
    def propose(self, clock_sigma_s: float) -> Proposals:
        """Look at biases within a few `clock_sigma_s` of 0, or at all of them if it is infinite.

        The sigma only says where to look. It does not enter the likelihoods.
        """

    @abstractmethod
    def log_likelihood(self, xy_m: Floats, bias_s: Floats) -> Floats:
        """[position, bias] for positions [position, xy]; 0 where the map has no cell nearby.

        `bias_s` is [bias], or [position, bias] to give each position its own.
        """
