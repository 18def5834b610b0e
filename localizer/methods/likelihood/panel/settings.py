"""How far the engine trusts its map. Training and calibration fit these, and a model holds them."""

from dataclasses import astuple, dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from localizer.methods.likelihood.panel.paths.records import Record


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The defaults are where fitting starts. Direction errors are in direction cosines."""

    # How far a mapped path's peak lies from its place, besides what noise does.
    direct_delay_sigma_ns: float = 0.3
    reflected_delay_sigma_ns: float = 0.5
    direct_direction_sigma: float = 0.003
    reflected_direction_sigma: float = 0.005
    spread_weight: float = 0.7  # Times the variance of the rays that merge into the peak.
    noise_weight: float = 1.2  # Times the variance that the Cramér-Rao bound gives a lone path.
    interference: float = 0.02  # The share of a strong peak that disturbs the peaks just after it.
    place_freedom: float = 6.0  # Of the errors' Student-t law. Fewer give heavier tails.

    # How far its power is off, in nepers, and how often it does not arrive at all.
    log_power_sigma: float = 0.5
    fading_weight: float = 0.7  # Times the variance that merged rays with random phases have.
    flicker_weight: float = 1.0  # The same, from snapshot to snapshot within a capture.
    compression: float = 0.3  # See `clutter.compressed`.
    amplitude_freedom: float = 6.0
    direct_blocked: float = 0.05
    reflected_blocked: float = 0.15

    # On a learned map: the share of each error that is left on a path with full trust.
    learned_delay_share: float = 0.3  # Of the variance, as are the next two.
    learned_direction_share: float = 0.3
    learned_power_share: float = 0.3
    learned_blocked_share: float = 0.5
    missing_weight: float = 0.7  # Times the share of the captures nearby that lacked the path.

    # Paths that the map lacks: their number per neper, at the level of the strongest peak.
    unmapped: float = 0.05
    unmapped_growth: float = 0.35  # Per neper below the strongest peak.

    # Diffuse scattering: the weak peaks that trail each strong one.
    diffuse_peaks: float = 0.5
    diffuse_drop: float = 4.0  # Nepers below the peak that they trail.
    diffuse_delay_ns: float = 40.0
    diffuse_direction_sigma: float = 0.1

    # What is left on the flanks of a peak that is not exactly one path.
    flank_peaks: float = 0.7
    flank_drop: float = 4.0

    # How the score of the peaks and the coherent score add up; see `weights`.
    sharpness: float = 1.0
    coherent_share: float = 0.0
    coherent_fade: float = 0.0

    station_delay_sigma_ns: float = 0.0  # How well calibration knows the station's own delay.

    @cached_property
    def record(self) -> Record:
        """The form in which kernels take the settings."""
        return np.array(astuple(self), _RECORD)[()]

    def weights(self, free_fit: float) -> tuple[float, float]:
        return score_weights(self.sharpness, self.coherent_share, self.coherent_fade, free_fit)


def score_weights(sharpness: Any, coherent_share: Any, coherent_fade: Any, free_fit: float) -> Any:
    """The weights of the peaks' score and of the coherent one, for numbers or arrays of them.

    The louder a capture, the more of the map's errors it shows, so the coherent score fades.
    """
    share = coherent_share / (1 + coherent_fade * free_fit)
    return sharpness * (1 - share), sharpness * share


_RECORD = np.dtype([(field.name, "f4") for field in fields(Settings)])
