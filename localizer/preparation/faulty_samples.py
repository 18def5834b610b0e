"""What is wrong in CSI as receivers deliver it: zeros, junk on null subcarriers, bad antennas."""

import numpy as np
import scipy.fft

from localizer.arrays import Bools, Complexes, Floats

_JUNK_TONE_RATIO = 30.0  # Null subcarriers often hold large junk; fading never peaks this high.
_FAULTY_NOISE_RATIO = 4.0  # Sound antennas share a noise floor, whatever their signal.
_MIN_TONES = 8


def mask_faults(csi: Complexes) -> Bools:
    """Scale each capture to a peak of 1, and set what is faulty to NaN.

    Works in place on [observation, snapshot, antenna, subcarrier], and says which stay usable.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        magnitude = np.fmax(abs(csi), np.float32(0))  # NaN becomes 0.
        peak = magnitude.max(axis=(1, 2, 3), keepdims=True)
        usable = (peak > 1e-35) & (peak < np.inf)
        scale = usable / np.maximum(peak, np.float32(1e-35))
        csi *= scale
        power = np.fmax(magnitude * scale, np.float32(0)) ** 2
    present = power > 0
    present &= ~_junk_tones(power, present)[:, None, None]
    csi[~present] = 0
    present &= ~_faulty_antennas(csi, present)[:, None, :, None]
    csi[~present] = np.nan
    return usable.ravel() & (present.any(axis=(1, 2)).sum(axis=1) >= _MIN_TONES)


def _junk_tones(power: Floats, present: Bools) -> Bools:
    """[observation, subcarrier]"""
    by_tone = power.sum(axis=(1, 2)) / np.maximum(present.sum(axis=(1, 2)), 1)
    return by_tone > _JUNK_TONE_RATIO * _median_of_positive(by_tone)


def _faulty_antennas(csi: Complexes, present: Bools) -> Bools:
    """[observation, antenna]. Holes leak signal into the floor, so those with holes are spared."""
    taps = scipy.fft.ifft(csi * np.hanning(csi.shape[-1]).astype(np.float32), overwrite_x=True)
    by_delay = np.sort((abs(taps) ** 2).sum(axis=1), axis=-1)
    samples = present.sum(axis=(1, 3))
    whole = samples == samples.max(axis=1, keepdims=True)
    floor = by_delay[..., : csi.shape[-1] // 2].sum(axis=-1) * whole
    typical = _median_of_positive(floor)
    odd = (floor > _FAULTY_NOISE_RATIO * typical) | (floor < typical / _FAULTY_NOISE_RATIO**2)
    # With few subcarriers the signal fills every delay, and the floor says nothing.
    return whole & odd & (csi.shape[-1] >= 32)


def _median_of_positive(values: Floats) -> Floats:
    """[row, 1]: the lower median of each row's positive values."""
    middle = values.shape[1] - 1 - (values > 0).sum(axis=1, keepdims=True) // 2
    return np.take_along_axis(np.sort(values, axis=1), np.maximum(middle, 0), axis=1)
