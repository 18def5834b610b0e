"""A capture reduced to its peaks, and to a map of the power that they leave."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammainc

from localizer.arrays import Complexes, Floats
from localizer.methods.likelihood.panel.aperture import Aperture
from localizer.methods.likelihood.panel.capture.beams import Beams, mean_power
from localizer.methods.likelihood.panel.capture.pursuit import Residual, local_maxima, pursue
from localizer.methods.likelihood.panel.capture.streams import Streams
from localizer.preparation.noise_level import FALSE_ALARM, noise_exceeds

MAX_PEAKS = 16

_NOISE_PEAKS = 8.0  # The threshold is so low that noise alone makes about this many peaks.
_PEAK_COST = 6.0  # In nats: what a free fit pays for choosing where a peak is.
_MAX_PASSES = 4
_PASS_RANGE = 0.01  # One pass takes seeds down to this share of its strongest.
_MAX_SEEDS = 32
_GRID_LOSS = 0.7  # A peak between the samples of the grid shows about this much of its power.
_CAPPED_SHARE = 0.1  # Of the noise's samples, when its level is measured.
_MAX_SNR = 1e6  # A capture without noise is treated as if it had this SNR.
_FINE_BELOW_SNR = 300.0  # Below this, paths under the threshold matter enough for a finer map.


@dataclass(frozen=True, kw_only=True, eq=False)
class Peaks:
    """Powers are means over the streams, over the noise's. They include the noise."""

    place: Floats  # [peak, delay in ns | three direction coordinates in bins], strongest first
    power: Floats  # [peak]
    flicker: Floats  # [peak]: the variance of its amplitude over the snapshots
    threshold: float  # Weaker peaks were not looked for.
    leftover: Floats  # [beam, delay over one period]: the power that the peaks do not explain
    beams: Beams  # Of `leftover`.
    noise: float  # The noise's power in the units of the capture.
    source: Streams  # What the peaks were found in.
    streams: int
    snapshots: int
    bin_ns: float
    period_ns: float
    dimensions: int  # Delay, and the direction axes that are in use.
    volume_bins: float  # Of all the places where a peak could be.

    @property
    def signal(self) -> Floats:
        """[peak]: the power without the noise, or 0 for a peak that may well be noise."""
        loud = peak_threshold(self.streams, self.dimensions, self.volume_bins, 0.1)
        return np.where((self.power > loud) | (self.power == self.power[:1]), self.power - 1, 0)

    @property
    def is_heard(self) -> bool:
        """Whether the strongest peak is more than noise would reach."""
        loud = peak_threshold(self.streams, self.dimensions, self.volume_bins, FALSE_ALARM)
        return bool(self.power.max(initial=0) > loud)

    @property
    def snr_db(self) -> float:
        """The peak of the delay profile over noise, summed over the ports."""
        lag_bins = np.subtract.outer(self.place[:, 0], self.place[:, 0]) / self.bin_ns
        profile = np.sinc(lag_bins) ** 2 @ self.signal * self.streams / self.snapshots
        return 10 * math.log10(profile.max(initial=0.1))

    @property
    def has_samples(self) -> bool:
        return bool(self.source.csi.size)

    def without_samples(self) -> "Peaks":
        """A small copy to keep for long. It has no coherent score, and nothing under the peaks."""
        source = replace(
            self.source, csi=self.source.csi[:0].copy(), present=self.source.present[:0].copy()
        )
        return replace(self, source=source, leftover=np.ones((len(self.leftover), 2), np.float32))

    def free_fit(self, floor: float = 1.0) -> float:
        """The log-likelihood over noise of a model that may put a path at every peak.

        `floor` makes the noise count as that many times stronger.
        """
        level = np.maximum(self.power / floor, 1)
        gains = self.streams * (level - 1 - np.log(level)) - _PEAK_COST
        return float(gains.sum(where=gains > 0))


def find_peaks(streams: Streams, aperture: Aperture) -> Peaks:
    """In passes, since a strong path's side lobes hide weak ones until it is subtracted."""
    extent_bins, tones = aperture.extent_bins, streams.csi.shape[2]
    dimensions = 1 + np.count_nonzero(extent_bins)
    volume_bins = round(streams.period_ns / streams.bin_ns * extent_bins[extent_bins > 0].prod())
    threshold = peak_threshold(len(streams), dimensions, volume_bins, _NOISE_PEAKS)
    tone_cycles = (np.arange(tones) - tones / 2) * streams.spacing_ghz * streams.bin_ns
    residual = Residual(
        real=streams.csi.real.copy(),
        imaginary=streams.csi.imag.copy(),
        present=streams.present,
        samples=streams.samples,
        slot_cycles=aperture.cycles_per_bin[streams.slant],
        tone_cycles=tone_cycles.astype(np.float32),
    )
    places = np.zeros((MAX_PEAKS, 4), np.float32)
    gains = np.zeros((MAX_PEAKS, len(streams)), np.complex64)
    beams, count, left = Beams.of(aperture, 2), 0, streams
    power = mean_power(left, beams, 2)
    least_noise = float(power.max()) / _MAX_SNR
    for remaining in reversed(range(_MAX_PASSES)):
        noise, top = max(_noise_power(power, len(streams)), least_noise), float(power.max())
        least = max(threshold * noise, _PASS_RANGE * top)
        seeds = _seeds(power, beams, streams, _GRID_LOSS * least)
        count = pursue(residual, seeds, least, places, gains, count)
        left = replace(streams, csi=residual.real + np.complex64(1j) * residual.imaginary)
        if not remaining or count == MAX_PEAKS or least == threshold * noise:
            break
        power = mean_power(left, beams, 2)
    found = (abs(gains[:count]) ** 2 @ streams.samples) / len(streams)
    per_bin = 4 if found.max(initial=0) < _FINE_BELOW_SNR * noise else 2
    beams = Beams.of(aperture, per_bin)
    leftover = mean_power(left, beams, per_bin)
    # Subtracting the peaks also took away the loudest of the noise.
    kept_share = max(1 - count * threshold / volume_bins, 0.5)
    noise = max(min(noise, _noise_power(leftover, len(streams)) / kept_share), least_noise)
    leftover /= np.float32(noise)
    order = np.argsort(-found)[: np.count_nonzero(found > 0.9 * threshold * noise)]
    return Peaks(
        place=places[order] * np.array([streams.bin_ns, 1, 1, 1], np.float32),
        flicker=_flicker(gains[order], streams) / noise,
        power=found[order] / np.float32(noise),
        threshold=max(
            threshold, float(found.min()) / noise if count == MAX_PEAKS else least / noise
        ),
        leftover=leftover,
        source=streams,
        beams=beams,
        noise=noise,
        streams=len(streams),
        snapshots=streams.snapshots,
        bin_ns=streams.bin_ns,
        period_ns=streams.period_ns,
        dimensions=int(dimensions),
        volume_bins=volume_bins,
    )


def log_noise_peaks(power: Floats | float, streams: int, dimensions: int) -> Floats:
    """The log of how many peaks above this power noise makes, per resolution bin.

    This is the leading term of Rice's formula for the maxima of a chi-squared random field.
    """
    energy = streams * np.asarray(power, np.float64)
    shape = dimensions / 2 * math.log(math.pi / 3) - math.lgamma(streams)
    return (
        shape + (streams - 1) * np.log(energy) - energy + _log_excess(energy, streams, dimensions)
    )


def _log_excess(energy: Floats, streams: int, dimensions: int) -> Floats:
    """With many streams, what counts is how far the energy lies above its mean."""
    excess = np.maximum(energy - (streams - 1), streams**0.5)
    return dimensions * np.log(excess) - dimensions / 2 * np.log(energy)


@cache
def peak_threshold(streams: int, dimensions: int, volume_bins: float, noise_peaks: float) -> float:
    """The power above which noise makes this many peaks in a capture, on average."""

    def surplus(power: float) -> float:
        log_wanted = math.log(noise_peaks / max(volume_bins, 1))
        return float(log_noise_peaks(power, streams, dimensions)) - log_wanted

    lowest = 1 + 2 / streams**0.5
    return float(brentq(surplus, lowest, 100)) if surplus(lowest) > 0 else lowest


def _noise_power(power: Floats, streams: int) -> float:
    """A median, which no path can move, and then the more precise mean of what is near it."""
    sample = power.ravel()[:: power.size // 2048 | 1]
    rough = np.partition(sample, len(sample) // 2)[len(sample) // 2] / noise_exceeds(streams, 0.5)
    cap = noise_exceeds(streams, _CAPPED_SHARE)
    capped_mean = gammainc(streams + 1, streams * cap) + cap * _CAPPED_SHARE
    return float(np.minimum(power, np.float32(cap * rough)).mean() / capped_mean)


def _flicker(gains: Complexes, streams: Streams) -> Floats:
    """[peak] from gains [peak, stream]. A lone ray is steady; merged rays and noise fade."""
    if streams.snapshots == 1:
        return np.zeros(len(gains))
    belongs = streams.snapshot[:, None] == np.arange(streams.snapshots)
    amplitude = np.sqrt(abs(gains) ** 2 @ (belongs / belongs.sum(axis=0)) * streams.samples.mean())
    return amplitude.var(axis=1, ddof=1)


def _seeds(power: Floats, beams: Beams, streams: Streams, least: float) -> Floats:
    """[seed, place]: the strongest local maxima of the grid, strongest first."""
    beam, delay = local_maxima(power, beams.count, least)
    order = np.argsort(-power[beam, delay])[:_MAX_SEEDS]
    delay_bins = delay[order] * (streams.period_ns / streams.bin_ns / power.shape[1])
    return np.column_stack([delay_bins, beams.bins[beam[order]]]).astype(np.float32)
