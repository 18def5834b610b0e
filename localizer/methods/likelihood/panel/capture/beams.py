"""A capture's power on a grid of directions and delays."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
import scipy.fft

from localizer.arrays import Complexes, Floats, Ints
from localizer.compiled import kernel
from localizer.methods.likelihood.panel.aperture import Aperture
from localizer.methods.likelihood.panel.capture.streams import Streams


@dataclass(frozen=True, kw_only=True, eq=False)
class Beams:
    """A regular grid over every direction, with the last axis running fastest."""

    count: Ints  # [axis]
    step_bins: Floats  # [axis]; sample i of an axis lies at (i − count // 2) steps
    bins: Floats  # [beam, axis]
    weights: Complexes  # [slant, beam, slot]

    @classmethod
    @lru_cache(maxsize=64)
    def of(cls, aperture: Aperture, per_bin: float) -> Self:
        """`per_bin` samples to a bin along the first axis, and two along the others."""
        extent = aperture.extent_bins
        # An axis that does not wrap gets a margin, for the peaks at the ends of its range.
        extent = extent + ((extent > 0) & (extent < aperture.period_bins))
        count = np.ceil(extent * [per_bin, 2, 2] - 0.01).astype(np.int64).clip(1)
        step_bins = (np.where(extent > 0, extent, 1) / count).astype(np.float32)
        bins = ((np.indices(tuple(count)).reshape(3, -1).T - count // 2) * step_bins).astype(
            np.float32
        )
        return cls(
            count=count, step_bins=step_bins, bins=bins, weights=aperture.response(bins).conj()
        )


def stream_powers(streams: Streams, beams: Beams, per_bin: float) -> Floats:
    """[snapshot, beam, delay]: power summed over the slants, with delays over one period.

    There are about `per_bin` delays to a bin. Unit noise gives each stream a mean power of 1.
    """
    return _powers(_beamformed(streams, beams, per_bin), streams.snapshot, streams.snapshots)


def mean_power(streams: Streams, beams: Beams, per_bin: float) -> Floats:
    """[beam, delay]: the mean over all streams."""
    power = _powers(_beamformed(streams, beams, per_bin), np.zeros(len(streams), np.int64), 1)[0]
    power /= np.float32(len(streams))
    return power


def _beamformed(streams: Streams, beams: Beams, per_bin: float) -> Complexes:
    """[stream, beam, delay]"""
    wanted = max(per_bin * streams.period_ns / streams.bin_ns, streams.csi.shape[2] / streams.comb)
    delays = scipy.fft.next_fast_len(int(np.ceil(0.99 * wanted)))
    delays = max(delays, -(-streams.csi.shape[2] // streams.comb))
    taps = scipy.fft.ifft(streams.csi, delays * streams.comb, norm="forward")[..., :delays]
    weights = beams.weights[streams.slant] * streams.samples[:, None, None] ** np.float32(-0.5)
    return weights @ taps


@kernel
def _powers(amplitude: Complexes, group: Ints, groups: int) -> Floats:
    """[group, beam, delay]: the summed power of the streams in each group."""
    power = np.zeros((groups, amplitude.shape[1], amplitude.shape[2]), np.float32)
    for stream in range(len(amplitude)):
        values, total = amplitude[stream].ravel(), power[group[stream]].ravel()
        for i in range(len(total)):
            total[i] += values[i].real * values[i].real + values[i].imag * values[i].imag
    return power
