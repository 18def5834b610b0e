"""A capture laid out so that its projection on any path, and the overlap of any two, are cheap.

Delays lie on a grid that is fine enough not to matter. Streams that were measured on the same
ports and subcarriers share a *layout*, and with it the overlaps of their paths.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from localizer.arrays import Complexes, Floats, Ints
from localizer.methods.likelihood.panel.aperture import Aperture
from localizer.methods.likelihood.panel.capture.streams import Streams

_COLUMNS_PER_TONE = 16


class Spectrum(NamedTuple):
    taps: Floats  # [stream, column, slot × (real, imaginary)], over the noise; streams by layout
    first_stream: Ints  # [layout + 1]
    delay_overlap: Complexes  # [layout, difference of columns]
    slot_weight: Floats  # [layout, slot], summing to 1
    slot_cycles: Floats  # [layout, axis, slot], per bin of direction
    columns_per_bin: float


NO_SPECTRUM = Spectrum(  # For a model that does not use it. It has the types that kernels expect.
    taps=np.empty((0, 0, 0), np.float32),
    first_stream=np.zeros(1, np.int64),
    delay_overlap=np.empty((0, 0), np.complex64),
    slot_weight=np.empty((0, 0), np.float32),
    slot_cycles=np.empty((0, 0, 0), np.float32),
    columns_per_bin=1.0,
)


def spectrum_of(streams: Streams, aperture: Aperture, noise: float) -> Spectrum:
    by_slot, by_tone = streams.present.sum(axis=2), streams.present.sum(axis=1)
    cycles = aperture.cycles_per_bin[streams.slant]
    layouts: dict[bytes, list[int]] = {}
    for stream in range(len(streams)):
        parts = (cycles[stream].round(3) + 0, by_slot[stream] > 0, by_tone[stream] > 0)
        layouts.setdefault(b"".join(part.tobytes() for part in parts), []).append(stream)
    order = np.concatenate(list(layouts.values()))
    first = [members[0] for members in layouts.values()]
    _, slots, tones = streams.csi.shape
    columns = _COLUMNS_PER_TONE * scipy.fft.next_fast_len(tones)
    padded = np.zeros((len(streams), columns, slots), np.complex64)
    scale = (streams.samples[order, None, None] * np.float32(noise)) ** np.float32(-0.5)
    padded[:, :tones] = (streams.csi[order] * scale).swapaxes(1, 2)
    per_sample = 1 / streams.samples[first, None]
    return Spectrum(
        taps=scipy.fft.ifft(padded, axis=1, norm="forward", overwrite_x=True).view(np.float32),
        first_stream=np.cumsum([0, *map(len, layouts.values())]),
        delay_overlap=scipy.fft.ifft(by_tone[first] * per_sample, columns, norm="forward"),
        slot_weight=by_slot[first] * per_sample,
        slot_cycles=np.ascontiguousarray(cycles[first].swapaxes(1, 2)),
        columns_per_bin=columns * streams.spacing_ghz * streams.bin_ns,
    )
