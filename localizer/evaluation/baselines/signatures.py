"""Signatures, which are the cells' noise-free power maps, and how to line observations up."""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from localizer.arrays import Floats
from localizer.evaluation.baselines.panel_beams import PanelBeams
from localizer.maps.radio_map import RadioMap
from localizer.preparation.comb import power_maps_of
from localizer.radio.observations import Csi, Observations, PowerMaps
from localizer.radio.simulation import Channels
from localizer.radio.sounder import Sounder, beam_response

_LEAD_SAMPLES = 8
_WINDOW_SAMPLES = 96
_CHUNK_CELLS = 512


def lags_s(sounder: Sounder) -> Floats:
    """Return [lag]: the delays after the first arrival that a signature covers."""
    if sounder.first_arrival_aligned:
        return sounder.delay_s
    count = min(_WINDOW_SAMPLES, sounder.delay_count)
    return sounder.delay_step_s * (np.arange(count) - min(_LEAD_SAMPLES, count // 4))


def clean_maps(radio_map: RadioMap, sounder: Sounder) -> Iterator[Floats]:
    """Yield noise-free mean power [cell, beam, lag] in chunks. Each delay profile peaks at 1."""
    for start in range(0, len(radio_map), _CHUNK_CELLS):
        channels = Channels.of(radio_map, slice(start, start + _CHUNK_CELLS))
        after_s = channels.delay_s - channels.first_arrival_s[:, None]
        offset_s = sounder.nearest_alias_s(lags_s(sounder) - after_s[..., None])
        pulse = np.sinc((sounder.bandwidth_hz * offset_s).astype(np.float32)) ** 2
        maps = _ray_powers(channels, sounder).swapaxes(1, 2) @ pulse
        yield maps / maps.sum(axis=1).max(axis=1).clip(1e-12)[:, None, None]


def _ray_powers(channels: Channels, sounder: Sounder) -> Floats:
    """Return [cell, ray, beam]: the mean power that each ray puts into each beam."""
    if sounder.panel is not None:
        return PanelBeams.of(sounder.panel).ray_powers(channels)
    return abs(beam_response(channels.u, sounder.antennas)) ** 2 * channels.power[..., None]


def observed_maps(observations: Observations, sounder: Sounder) -> PowerMaps:
    """Return prepared observations as power maps, with the same beams as the signatures."""
    if sounder.panel is None:
        return power_maps_of(observations)
    assert isinstance(observations, Csi)
    return PanelBeams.of(sounder.panel).power_maps(observations)


def profiles_of(maps: PowerMaps) -> Floats:
    """Return the delay profiles [observation, delay], with the mean of the noise subtracted."""
    return (maps.power - 1).sum(axis=1) if maps.profile is None else maps.profile - 1


def windows(values: Floats, sounder: Sounder) -> Floats:
    """Return every signature-long window of `values` [..., delay], as a view [..., arrival, lag].

    There is one window for each sample that could be the first arrival. Past the ends of the delay
    axis, CSI wraps around and a power map is padded with zeros.
    """
    lag_s = lags_s(sounder)
    lead = round(-lag_s[0] / sounder.delay_step_s)
    widths = [(0, 0)] * (values.ndim - 1) + [(lead, len(lag_s) - lead - 1)]
    extended = np.pad(values, widths, "wrap" if sounder.kind == "csi" else "constant")
    return np.lib.stride_tricks.sliding_window_view(extended, len(lag_s), axis=-1)


def circular_correlations(power: Floats, signatures: Floats, sounder: Sounder) -> Floats:
    """Return [arrival, observation, cell]: each of the `windows` of CSI times each signature.

    `power` is [observation, beam, delay] and `signatures` [cell, beam, lag]. The FFT makes this
    several times faster than multiplying the windows, if most arrivals are wanted.
    """
    delays, lead = power.shape[2], round(-lags_s(sounder)[0] / sounder.delay_step_s)
    seen = scipy.fft.rfft(np.roll(power, lead, axis=2).transpose(2, 0, 1), axis=0)
    expected = scipy.fft.rfft(signatures.transpose(2, 1, 0), delays, axis=0).conj()
    return scipy.fft.irfft(np.ascontiguousarray(seen) @ expected, delays, axis=0)


def standardized(values: Floats) -> Floats:
    """Give each row zero mean and unit norm, so that dot products are correlations."""
    rows = values.reshape(len(values), -1)
    rows = rows - rows.mean(axis=1, keepdims=True)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-20)
    return rows.reshape(values.shape)
