"""Computes a map cell's embedding, which the dense expert compares with the observation.

The embedding is the cell's noise-free power map x, in units of the noise, passed through several
saturating curves x / (x + θ). It is computed from the cell's paths whenever it is needed. Nothing
is stored per cell, so a cell that training never saw is scored like any other.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import kernel
from localizer.methods.palm.matching.paths import JointPaths
from localizer.methods.palm.merging import wrapped
from localizer.methods.palm.window import Window
from localizer.radio.sounder import beam_response, beam_u

KNEES = (1.0, 5.0, 25.0, 125.0)  # θ, one per channel of the embedding
# Above this SNR, the mismatch between a device and its nearest cell outweighs the noise.
SNR_CEILING = 200.0
_REACH = 6  # resolution bins; the pulse is cut off here
_FINENESS = 64  # Table entries per resolution bin.
_PULSE = (np.sinc(np.arange((_REACH + 1) * _FINENESS) / _FINENESS) ** 2).astype(np.float32)


class Canvas(NamedTuple):
    """The grid that cells are drawn on. Its pixels are flat, [delay · beam]."""

    start: float
    step: float
    pulse_step: float
    period: float
    delays: int
    peak: float  # The height to which the peak of a cell's noise-free delay profile is scaled.
    patterns: Floats  # [fine beam position, beam]


def noise_share(snr_db: float) -> float:
    """Return the factor that scales the signal down, so that its SNR stays under the ceiling."""
    return 1 / (1 + 10 ** (snr_db / 10) / SNR_CEILING)


def canvas_of(window: Window) -> Canvas:
    beams, delays = window.power.shape
    peak = max(10 ** (window.snr_db / 10), 0.5) * noise_share(window.snr_db)
    grid = (window.start, window.step, window.pulse_step, window.period, delays)
    return Canvas(*grid, peak, _patterns(beams))


@lru_cache(maxsize=16)
def _patterns(beams: int) -> Floats:
    return abs(beam_response(beam_u(beams * _FINENESS), beams)) ** 2


@kernel
def draw(
    paths: JointPaths, cell: int, shift: float, canvas: Canvas, image: Floats
) -> tuple[int, int]:
    """Add the cell's noise-free power map to `image` [pixel], and return the range it touched."""
    beams, pulse_step = canvas.patterns.shape[1], canvas.pulse_step
    gain = canvas.peak / _profile_peak(paths, cell, pulse_step / canvas.step)
    low, high, aliases = canvas.delays, 0, 2 if canvas.period else 1
    for atom in range(paths.offsets[cell], paths.offsets[cell + 1]):
        after = wrapped(paths.delay[atom] - shift - canvas.start, canvas.period)
        pattern = np.uint64(round(paths.beam[atom] * _FINENESS) % len(canvas.patterns))
        for alias in range(aliases):
            centre = (after + alias * canvas.period) / canvas.step
            first = max(int(np.ceil(centre - _REACH / pulse_step)), 0)
            last = min(int(np.floor(centre + _REACH / pulse_step)) + 1, canvas.delays)
            if first < last:
                low, high = min(low, first), max(high, last)
            for delay in range(first, last):
                pulse = _PULSE[int(abs(delay - centre) * pulse_step * _FINENESS + 0.5)]
                power = np.float32(gain * paths.power[atom]) * pulse
                for beam in range(beams):  # Unsigned indices need no check for negatives.
                    image[np.uint64(delay * beams + beam)] += power * canvas.patterns[pattern, beam]
    return min(low, high) * beams, high * beams


@kernel
def _profile_peak(paths: JointPaths, cell: int, stretch: float) -> float:
    peak = 0.0
    for atom in range(paths.offsets[cell], paths.offsets[cell + 1]):
        height = 0.0
        for other in range(paths.offsets[cell], paths.offsets[cell + 1]):
            apart = min(abs(paths.delay[atom] - paths.delay[other]) * stretch, _REACH)
            height += paths.power[other] * _PULSE[int(apart * _FINENESS)]
        peak = max(peak, height)
    return peak


@kernel
def embed(paths: JointPaths, cells: Ints, shifts: Floats, canvas: Canvas) -> Floats:
    """Return the cells' embeddings, [cell, channel, pixel]."""
    pixels = canvas.delays * canvas.patterns.shape[1]
    embeddings = np.empty((len(cells), len(KNEES), pixels), np.float32)
    for index, cell in enumerate(cells):
        image = np.zeros(pixels, np.float32)
        draw(paths, cell, shifts[index], canvas, image)
        for channel, knee in enumerate(KNEES):
            for pixel in range(pixels):
                embeddings[index, channel, pixel] = image[pixel] / (image[pixel] + np.float32(knee))
    return embeddings


@kernel
def compatibilities(
    paths: JointPaths, cells: Ints, shifts: Floats, canvas: Canvas, encoded: Floats
) -> Floats:
    """Return [cell]: the dot product of each embedding with `encoded` [channel, pixel].

    This gives the same as using `embed`, but skips the pixels that a cell leaves empty.
    """
    scores, image = np.zeros(len(cells)), np.zeros(encoded.shape[1], np.float32)
    for index, cell in enumerate(cells):
        low, high = draw(paths, cell, shifts[index], canvas, image)
        drawn = image[low:high]
        for channel, knee in enumerate(KNEES):
            weight, total = encoded[channel, low:high], np.float32(0)
            for pixel in range(len(drawn)):
                total += weight[pixel] * drawn[pixel] / (drawn[pixel] + np.float32(knee))
            scores[index] += total
        for pixel in range(len(drawn)):
            drawn[pixel] = 0
    return scores
