"""Snapshots whose timing differs: find each one's delay against the others, and take it out."""

import numpy as np
import scipy.fft

from localizer.arrays import Complexes, Floats
from localizer.methods.likelihood.panel.aperture import Aperture
from localizer.methods.likelihood.panel.capture.beams import Beams, stream_powers
from localizer.methods.likelihood.panel.capture.peaks import Peaks, find_peaks
from localizer.methods.likelihood.panel.capture.streams import Streams
from localizer.preparation.noise_level import noise_exceeds

_MAX_LAG_BINS = 30.0  # About one step of the timing advance.
_LEAST_LAG_BINS = 0.2  # Snapshots that are spread less than this count as aligned.
_STRONGEST_BEAMS = 8
_LEAST_FIT_PER_SNAPSHOT = 7.0  # In nats. A fainter snapshot would be aligned on its noise.
_LAG_COST = 6.0  # In nats: what the alignment pays for choosing each snapshot's lag.


def peaks_of(csi: Complexes, spacing_hz: float, aperture: Aperture) -> Peaks:
    """The peaks of one capture [snapshot, port, subcarrier], after aligning its snapshots.

    Fading and noise can also make snapshots look shifted. So the alignment is kept only if it
    lets fewer peaks explain the capture.
    """
    streams = Streams.of(csi, spacing_hz, aperture)
    peaks = find_peaks(streams, aperture)
    if streams.snapshots == 1 or peaks.free_fit() < _LEAST_FIT_PER_SNAPSHOT * streams.snapshots:
        return peaks
    lag_ns = _lags_ns(streams, aperture, peaks.noise)
    if lag_ns.std() < _LEAST_LAG_BINS * streams.bin_ns:
        return peaks
    aligned = find_peaks(streams.advanced(lag_ns), aperture)
    saved = aligned.free_fit(peaks.noise / aligned.noise) - peaks.free_fit()
    return aligned if saved > _LAG_COST * (streams.snapshots - 1) else peaks


def _lags_ns(streams: Streams, aperture: Aperture, noise: float) -> Floats:
    """[snapshot]: how late each is against their mean, by correlating amplitudes over delay."""
    power = stream_powers(streams, Beams.of(aperture, 2), 2)
    slants = len(streams) // streams.snapshots
    floor = np.float32(noise * slants * noise_exceeds(slants, 0.05))
    beams = np.argsort(power.sum(axis=0).max(axis=1))[-_STRONGEST_BEAMS:]
    amplitude = np.sqrt(np.maximum(power[:, beams], floor)) - np.sqrt(floor)
    delays = amplitude.shape[2]
    step_ns = streams.period_ns / delays
    spectra = scipy.fft.rfft(amplitude)
    reach = min(round(_MAX_LAG_BINS * streams.bin_ns / step_ns), delays // 2 - 2)
    tried = np.arange(-reach - 1, reach + 2)
    turn = 2j * np.pi * np.arange(spectra.shape[2]) / delays
    others = spectra[(amplitude**2).sum(axis=(1, 2)).argmax()]  # First the clearest snapshot alone.
    for _ in range(2):
        match = scipy.fft.irfft((spectra * others.conj()).sum(axis=1), delays)[:, tried]
        top = match[:, 1:-1].argmax(axis=1)[:, None] + 1
        left, centre, right = np.take_along_axis(match, top + np.arange(-1, 2), axis=1).T
        lag = tried[top[:, 0]] + (
            (right - left) / np.maximum(2 * (2 * centre - left - right), 1e-20)
        ).clip(-1, 1)
        moved = spectra * np.exp(turn * lag[:, None, None]).astype(np.complex64)
        others = moved.sum(axis=0)
    return (lag - lag.mean()) * step_ns
