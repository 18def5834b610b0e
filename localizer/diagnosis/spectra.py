"""An observation's power by direction and delay, for any kind of observation and any panel."""

from dataclasses import dataclass

import numpy as np

from localizer.arrays import Floats
from localizer.preparation.comb import on_comb, shortened
from localizer.radio.observations import Csi, Observations, PowerMaps
from localizer.radio.panel import Panel
from localizer.radio.sounder import beam_u

_DIRECTIONS = 64
_ASSUMED_CARRIER_HZ = 3.5e9  # If nothing states the carrier. A wrong one only stretches u.


@dataclass(frozen=True, kw_only=True, eq=False)
class Spectrum:
    power: Floats  # [direction, delay], over its median, which is about the noise level
    u: Floats  # [direction], equally spaced from -1
    delay_s: Floats  # [delay], equally spaced
    origin_s: float  # The absolute delay of delay 0; NaN if unsynchronized.
    wraps: bool  # Whether the delays are one whole period.


def spectrum_of(observation: Observations, carrier_hz: float | None = None) -> Spectrum:
    """Takes a batch of one. `carrier_hz` serves a panel that does not state its own."""
    if isinstance(observation, PowerMaps):
        power, delay_s = observation.power[0].astype(float), observation.delay_s
    else:
        assert isinstance(observation, Csi)
        panel = observation.sounder.array.at_carrier(carrier_hz or _ASSUMED_CARRIER_HZ)
        observation = shortened(on_comb(observation))
        power = _beam_power(observation, panel)
        spacing_hz = observation.frequency_hz[1] - observation.frequency_hz[0]
        delay_s = np.arange(power.shape[1]) / (power.shape[1] * spacing_hz)
    power = np.where(np.isfinite(power) & (power > 0), power, 0)
    return Spectrum(
        power=power / (np.median(power) or power.mean() or 1),
        u=beam_u(len(power)),
        delay_s=delay_s,
        origin_s=float(observation.trigger_s[0]),
        wraps=isinstance(observation, Csi),
    )


def _beam_power(capture: Csi, panel: Panel) -> Floats:
    """Forms beams along each row of ports with one slant, and adds the powers of the rows."""
    csi = np.where(np.isfinite(capture.csi[0]), capture.csi[0], 0).astype(np.complex128)
    taps = np.fft.ifft(csi, 2 * csi.shape[-1])
    _, across, up = panel.wavelengths.T
    _, row = np.unique(np.column_stack([up, panel.slant_deg]).round(2), axis=0, return_inverse=True)
    weights = np.exp(-2j * np.pi * np.outer(beam_u(_DIRECTIONS), across))
    power = np.zeros((_DIRECTIONS, taps.shape[-1]))
    for ports in (row == one for one in np.unique(row)):
        for snapshot in taps:
            power += abs(weights[:, ports] @ snapshot[ports]) ** 2
    return power
