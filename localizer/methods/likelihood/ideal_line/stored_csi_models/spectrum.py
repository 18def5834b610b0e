"""Transforms a capture so that its match with a path of any angle and delay is cheap to read.

For a path with the steering vector ψ, `projection` gives ψᴴx, and `overlap` gives ψᴴψ′ for two
paths. Paths are rounded to a fine grid, with rows in u and columns in delay. On that grid both
values are exact, even when subcarriers or antennas are missing.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft

from localizer.arrays import Complexes, Floats
from localizer.compiled import inlined, kernel
from localizer.methods.likelihood.fastmath import f32
from localizer.radio.sounder import steering

COLUMNS_PER_RESOLUTION_BIN = 16
ROWS_PER_BEAM = 32
MATCHED_COLUMN_STEP = 4  # The matched map keeps every 4th column and every 8th row.
MATCHED_ROW_STEP = 8


class Spectrum(NamedTuple):
    taps: Floats  # [column, snapshot, antenna × (real, imaginary)]
    along: Floats  # [row, antenna × (real, imaginary)]: the steering vectors
    across: Floats  # The same vectors times j, which give the imaginary part of ψᴴx.
    delay_overlap: Complexes  # [difference of columns]
    u_overlap: Complexes  # [difference of rows]


def spectrum_of(csi: Complexes) -> Spectrum:
    """Transform CSI [snapshot, antenna, subcarrier] on a full comb. NaN marks a missing value."""
    present = ~np.isnan(csi)
    heard = present.any(axis=(1, 2))
    by_antenna, by_tone = present.sum(axis=(0, 2)), present.sum(axis=(0, 1))
    samples, antennas = by_tone.sum(), len(by_antenna)
    columns = COLUMNS_PER_RESOLUTION_BIN * scipy.fft.next_fast_len(len(by_tone))
    padded = np.zeros((columns, heard.sum(), antennas), np.complex64)
    padded[: len(by_tone)] = np.where(present, csi, 0)[heard].transpose(2, 0, 1)
    padded[: len(by_tone)] *= np.float32(np.sqrt(antennas * heard.sum() / samples))
    along, across = _steering(antennas)
    return Spectrum(
        taps=scipy.fft.ifft(padded, axis=0, norm="forward", overwrite_x=True).view(np.float32),
        along=along,
        across=across,
        delay_overlap=scipy.fft.ifft(np.complex64(by_tone / samples), columns, norm="forward"),
        u_overlap=scipy.fft.fft(np.complex64(by_antenna / samples), len(along)),
    )


def matched_map(spectrum: Spectrum) -> Floats:
    """Return [u, delay]: the mean power along each path of a coarser grid, over noise, minus 1."""
    taps = spectrum.taps[::MATCHED_COLUMN_STEP]
    vectors = np.concatenate(
        [spectrum.along[::MATCHED_ROW_STEP], spectrum.across[::MATCHED_ROW_STEP]]
    )
    by_snapshot = taps.swapaxes(0, 1).reshape(-1, taps.shape[2])
    return _mean_excess((vectors @ by_snapshot.T).reshape(2, -1, taps.shape[1], len(taps)))


@inlined
def overlap(spectrum: Spectrum, rows: int, columns: int) -> np.complex64:
    """Return ψᴴψ′ for two paths, where the first lies this many rows and columns further on."""
    return spectrum.delay_overlap[columns] * spectrum.u_overlap[rows]


@inlined
def projection(spectrum: Spectrum, row: int, column: int, snapshot: int) -> np.complex64:
    """Return ψᴴx for the path at this row and column, in one snapshot."""
    real, imaginary = f32(0), f32(0)
    at_row, at_column, at_snapshot = np.uint64(row), np.uint64(column), np.uint64(snapshot)
    for part in range(spectrum.taps.shape[2]):
        real += spectrum.along[at_row, part] * spectrum.taps[at_column, at_snapshot, part]
        imaginary += spectrum.across[at_row, part] * spectrum.taps[at_column, at_snapshot, part]
    return np.complex64(complex(real, imaginary))


@lru_cache(maxsize=16)
def _steering(antennas: int) -> tuple[Floats, Floats]:
    vectors = steering(np.linspace(-1, 1, ROWS_PER_BEAM * antennas, endpoint=False), antennas)
    return vectors.view(np.float32), (vectors * np.complex64(1j)).view(np.float32)


@kernel
def _mean_excess(parts: Floats) -> Floats:
    """Return the mean power minus 1, [u, delay], from [real | imaginary, u, snapshot, delay]."""
    _, rows, snapshots, columns = parts.shape
    excess = np.full((rows, columns), -1, np.float32)
    share = f32(1 / snapshots)
    for row in range(rows):
        for snapshot in range(snapshots):
            for column in range(columns):
                real, imaginary = parts[0, row, snapshot, column], parts[1, row, snapshot, column]
                excess[row, column] += share * (real * real + imaginary * imaginary)
    return excess
