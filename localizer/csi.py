"""CSI as receivers deliver it, made regular, and the power map that it holds."""

import numpy as np
import scipy.fft

from localizer.arrays import Bools, Complexes, Floats
from localizer.observation import Csi, PowerMaps
from localizer.sounder import beam_u, steering

_JUNK_TONE_RATIO = 30.0  # Null subcarriers often hold large junk; fading never peaks this high.
_FAULTY_NOISE_RATIO = 4.0  # Sound antennas share a noise floor, whatever their signal.
_MIN_TONES = 8


def on_comb(captures: Csi) -> Csi:
    """Subcarriers ascending, without gaps and centred on 0, with NaN where nothing was given.

    Moving the centre only turns each path's phase, which is unknown anyway.
    """
    spacing_hz, tone = captures.comb()
    count = int(tone.max()) + 1
    csi = np.full((*captures.csi.shape[:3], count), np.nan, np.complex64)
    if np.array_equal(tone, np.arange(count)):
        csi[...] = captures.csi
    else:
        csi[..., tone] = captures.csi
    return captures.with_values(csi=csi, frequency_hz=(np.arange(count) - count // 2) * spacing_hz)


def mask_faults(csi: Complexes) -> Bools:
    """Scale each capture to a peak of 1, and set zeros, junk tones and faulty antennas to NaN.

    Works in place on [observation, snapshot, antenna, subcarrier] and says which stay usable.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        magnitude = np.nan_to_num(abs(csi), copy=False, posinf=np.inf)
        peak = magnitude.max(axis=(1, 2, 3), keepdims=True)
        usable = ((peak > 1e-35) & (peak < np.inf)).ravel()
        scale = np.where(usable.reshape(peak.shape), 1 / np.maximum(peak, 1e-35), np.float32(0))
        csi *= scale
        power = (magnitude * scale) ** 2
    present = power > 0
    present &= ~_junk_tones(power, present)[:, None, None]
    csi[~present] = 0
    present &= ~_faulty_antennas(csi, present)[:, None, :, None]
    csi[~present] = np.nan
    return usable & (present.any(axis=(1, 2)).sum(axis=1) >= _MIN_TONES)


def power_maps_of(captures: Csi) -> PowerMaps:
    """Beam-by-delay power over one whole period, from CSI on its comb. Noise keeps its power."""
    sounder = captures.sounder
    return PowerMaps(
        power=beam_delay_power(captures.csi, sounder.delay_count),
        delay_s=sounder.delay_s,
        bandwidth_hz=sounder.bandwidth_hz,
        snapshots=captures.snapshots,
        trigger_s=captures.trigger_s,
        snr_db=captures.snr_db,
        x_m=captures.x_m,
        y_m=captures.y_m,
        clock_sigma_s=captures.clock_sigma_s,
    )


def beam_delay_power(csi: Complexes, delays: int) -> Floats:
    """[observation, beam, delay], with `delays` samples in one period."""
    count, _, antennas, _ = csi.shape
    missing = np.isnan(csi)
    beams = steering(beam_u(antennas), antennas).conj() @ np.where(missing, np.complex64(0), csi)
    taps = scipy.fft.ifft(beams, delays, norm="forward", overwrite_x=True)
    present = np.maximum(csi[0].size - missing.reshape(count, -1).sum(axis=1), 1) if count else 1
    power = (taps.real**2 + taps.imag**2).sum(axis=1)
    return power * np.reshape(antennas / present, (-1, 1, 1)).astype(np.float32)


def _junk_tones(power: Floats, present: Bools) -> Bools:
    """[observation, subcarrier]"""
    by_tone = power.sum(axis=(1, 2), where=present) / np.maximum(present.sum(axis=(1, 2)), 1)
    return by_tone > _JUNK_TONE_RATIO * _median_of_positive(by_tone)


def _faulty_antennas(csi: Complexes, present: Bools) -> Bools:
    """[observation, antenna]. Only antennas without holes of their own can be compared."""
    window = np.hanning(csi.shape[-1] + 2)[1:-1].astype(np.float32)
    taps = scipy.fft.ifft(csi * window, overwrite_x=True)
    by_delay = np.sort((taps.real**2 + taps.imag**2).sum(axis=1), axis=-1)
    samples = present.sum(axis=(1, 3))
    whole = samples == samples.max(axis=1, keepdims=True)
    floor = by_delay[..., : csi.shape[-1] // 2].mean(axis=-1) * whole
    typical = _median_of_positive(floor)
    odd = (floor > _FAULTY_NOISE_RATIO * typical) | (floor < typical / _FAULTY_NOISE_RATIO**2)
    return whole & odd


def _median_of_positive(values: Floats) -> Floats:
    """[row, 1]: the lower median of each row's positive values."""
    middle = values.shape[1] - 1 - (values > 0).sum(axis=1, keepdims=True) // 2
    return np.take_along_axis(np.sort(values, axis=1), np.maximum(middle, 0), axis=1)
