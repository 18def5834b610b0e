"""Power by beam and delay for a panel, so that the baselines look through its real beams.

There is one beam for each resolution bin of direction, which for a rectangular panel is the
two-dimensional DFT of its ports. Each slant forms its own beams, and their powers are averaged.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.fft

from localizer.arrays import Complexes, Floats
from localizer.methods.likelihood.panel.aperture import ANGLE_AXES, Aperture
from localizer.radio.observations import Csi, PowerMaps
from localizer.radio.panel import Panel
from localizer.radio.phones import horizontal_power_ratio
from localizer.radio.simulation import Channels


@dataclass(frozen=True, eq=False)
class PanelBeams:
    panel: Panel
    aperture: Aperture
    weights: Complexes  # [slant, beam, slot], with the ports in the aperture's slots

    @classmethod
    def of(cls, panel: Panel) -> Self:
        aperture = Aperture.of(panel)
        count = np.ceil(aperture.extent_bins - 0.01).astype(np.int64).clip(1)
        index = np.indices(tuple(count)).reshape(ANGLE_AXES, -1).T - count // 2
        return cls(panel, aperture, aperture.response(index * aperture.extent_bins / count).conj())

    def ray_powers(self, channels: Channels) -> Floats:
        """Return [receiver, ray, beam]: the mean power that a phone's ray puts into each beam."""
        assert channels.direction is not None
        assert channels.arrival_zenith_deg is not None
        by_port = self.panel.response(self.panel.tilted(channels.direction))
        by_beam = sum(
            abs(by_port[..., ports] @ weights.T) ** 2 / np.count_nonzero(ports >= 0)
            for ports, weights in zip(self.aperture.port, self.weights, strict=True)
        )
        power = channels.power * (1 + horizontal_power_ratio(channels.arrival_zenith_deg)) / 2
        return (by_beam * power[..., None]).astype(np.float32)

    def power_maps(self, captures: Csi) -> PowerMaps:
        """Return one whole period of prepared captures. Noise keeps its power of 1."""
        sounder = captures.sounder
        power = np.zeros((len(captures), self.weights.shape[1], sounder.delay_count), np.float32)
        samples = np.zeros(len(captures), np.float32)
        slants = zip(self.aperture.port, self.aperture.sign, self.weights, strict=True)
        for ports, sign, weights in slants:
            csi = captures.csi[:, :, ports] * sign[:, None]
            present = ~np.isnan(csi) & (ports >= 0)[:, None]
            beams = weights @ np.where(present, csi, np.complex64(0))
            taps = scipy.fft.ifft(beams, sounder.delay_count, norm="forward", overwrite_x=True)
            power += (abs(taps) ** 2).sum(axis=1)
            samples += present.sum(axis=(1, 2, 3))
        return PowerMaps(
            power=power / samples.clip(1)[:, None, None],
            delay_s=sounder.delay_s,
            bandwidth_hz=sounder.bandwidth_hz,
            snapshots=captures.snapshots * len(self.weights),
            trigger_s=captures.trigger_s,
            snr_db=captures.snr_db,
            x_m=captures.x_m,
            y_m=captures.y_m,
            clock_sigma_s=captures.clock_sigma_s,
        )
