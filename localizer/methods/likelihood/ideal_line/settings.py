"""Settings for how far the likelihood trusts the map. Training and calibration fit them."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

# Stored models, and programs that read `Model.settings`, know this field by another key.
_STORED_KEYS = {"temperature_growth": "heat"}


@dataclass(frozen=True, kw_only=True)
class Settings:
    # A device's rays differ from those of the nearest map cell, so raw scores are overconfident,
    # and more so for a louder observation. Scores are therefore divided by
    # `temperature + temperature_growth × √(free fit)`, where the free fit grows with the signal.
    temperature: float = 0.8
    temperature_growth: float = 0.015
    # Noise is taken to be at least this share of the peak power. That allows for weak paths which
    # the map lacks.
    floor: float = 0.003

    # CSI only: the weight of the peak score, and the errors of the map that it allows for.
    peaks_weight: float = 0.0
    delay_sigma_ns: float = 0.7
    u_sigma: float = 0.005
    log_power_sigma: float = 0.6
    blocked: float = 0.1  # The share of mapped paths that do not arrive.
    unmapped: float = 0.5  # The number of paths that arrive and are not mapped.

    # Whether path gradients use only cells at one height. Models from before this setting do not.
    level_neighbours: bool = False

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """Read the settings of a model."""
        names = {key: name for name, key in _STORED_KEYS.items()}
        return cls(**{names.get(key, key): value for key, value in stored.items()})

    def to_json(self) -> dict[str, float]:
        """Return the settings as a model stores them."""
        return {_STORED_KEYS.get(name, name): value for name, value in asdict(self).items()}

    def per_noise(self, snr_db: float) -> float:
        """Return the factor that rescales powers when `floor` lies above the real noise, else 1."""
        return 1 / max(1, self.floor * 10 ** (snr_db / 10))

    def temperature_at(self, free_fit: float) -> float:
        """Return the number that an observation's scores are divided by."""
        return self.temperature + self.temperature_growth * free_fit**0.5
