"""How loosely the likelihood trusts the map. Training and calibration fit every field."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Settings:
    # A neighbour's rays are not the query's, and a louder observation shows more of the
    # difference: scores are divided by `temperature + heat × √(free fit)`.
    temperature: float = 0.8
    heat: float = 0.015
    floor: float = 0.003  # Noise counts as at least this share of the peak: power the map lacks.

    # CSI only: the weight of the peak score, and the errors of the map that it allows for.
    peaks_weight: float = 0.0
    delay_sigma_ns: float = 0.7
    u_sigma: float = 0.005
    log_power_sigma: float = 0.6
    blocked: float = 0.1  # The share of mapped paths that do not arrive.
    unmapped: float = 0.5  # The number of paths that arrive and are not mapped.

    def per_noise(self, snr_db: float) -> float:
        """What scales power over noise to power over the floor, where that is higher."""
        return 1 / max(1, self.floor * 10 ** (snr_db / 10))

    def temperature_at(self, free_fit: float) -> float:
        return self.temperature + self.heat * free_fit**0.5
