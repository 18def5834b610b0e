"""The Cramér-Rao bound: the least RMS error that an unbiased position estimate can have.

One snapshot of one slant is y = A(θ) g + n, over its ports and subcarriers. The noise n is white
with unit power. Column p of A is path p's response, of unit norm, and g holds the paths' unknown
complex gains. θ is x, y and the clock bias: moving changes each path's delay and direction by its
slopes, and the bias adds to every delay. With the gains eliminated, the Fisher information is

    J[k, l] = 2 Re(gᴴ (∂A/∂θ[k])ᴴ P (∂A/∂θ[l]) g),    P = I − A (AᴴA)⁻¹ Aᴴ.

P removes any change that other gains could mimic, so paths that overlap tell less. J is averaged
over the gains' independent phases, which leaves one term for each path, weighted by its power.
Snapshots and slants have their own gains and add their information, as does the clock's prior.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from localizer.arrays import Complexes, Floats, Ints, chunks_of
from localizer.calibration.conformal import clock_class_of
from localizer.evaluation.partition import SAME_PLACE_M
from localizer.maps.heights import NEIGHBOURS
from localizer.maps.radio_map import RadioMap
from localizer.methods.likelihood.panel.paths.table import PathTable
from localizer.radio.sounder import Condition, Sounder

MAX_MAPPED_CELLS = 20_000  # A map of the bound samples this many cells of a larger map.

_CHUNK_CELLS = 256
_CONTINUOUS_TONES = 1 << 16  # A power map has a continuous band, which so many tones approximate.
_RIDGE = 1e-10  # Keeps AᴴA invertible where two paths look alike, as grating lobes can make them.
_ROUNDING = 1e-13  # Information below this share of the total is only rounding error.


@dataclass(frozen=True, kw_only=True, eq=False)
class PositionBound:
    """What a sounder can learn about position at some places, under any condition."""

    sounder: Sounder
    xy_m: Floats  # [place, xy]
    information: Floats  # [place, 3, 3] on x (m), y (m) and the bias (ns), of a snapshot at 0 dB

    @classmethod
    def at(cls, radio_map: RadioMap, sounder: Sounder, cells: Ints) -> Self:
        """The bound at these cells. Only they and their neighbours are read from the map."""
        sounder = sounder.at_carrier(radio_map.carrier_hz)
        needed = _with_neighbours(radio_map, cells)
        table = PathTable.of(radio_map.take(needed), sounder, 1e9 / sounder.bandwidth_hz)
        chunks = chunks_of(needed.searchsorted(cells), _CHUNK_CELLS)
        information = np.concatenate([_information(table, sounder, one) for one in chunks])
        return cls(sounder=sounder, xy_m=radio_map.xy_m[cells], information=information)

    @classmethod
    def over(cls, radio_map: RadioMap, sounder: Sounder) -> Self:
        """The bound at every cell, or at a fixed random sample of a large map's cells."""
        cells = np.random.default_rng(0).permutation(len(radio_map))[:MAX_MAPPED_CELLS]
        return cls.at(radio_map, sounder, np.sort(cells))

    def rms_m(self, condition: Condition, snr_db: Floats | None = None) -> Floats:
        """Return [place]: the bound, infinite where some direction of movement cannot be seen.

        `snr_db` [place] replaces the condition's SNR.
        """
        snr = 10 ** (np.reshape(condition.snr_db if snr_db is None else snr_db, (-1, 1, 1)) / 10)
        information = condition.snapshots * snr * self.information
        position = information[:, :2, :2]
        rounding = _ROUNDING * np.trace(position, axis1=1, axis2=2)
        if clock_sigma_ns := 1e9 * clock_class_of(condition, self.sounder):
            # The Schur complement takes away what a change of the bias could explain as well.
            on_bias = information[:, 2:, 2:] + clock_sigma_ns**-2
            position = position - information[:, :2, 2:] * information[:, 2:, :2] / on_bias
        by_direction = np.linalg.eigvalsh(position)
        seen = by_direction[:, 0] > rounding
        rms_m = np.full(len(seen), math.inf)
        rms_m[seen] = np.sqrt((1 / by_direction[seen]).sum(axis=1))
        return rms_m


def _with_neighbours(radio_map: RadioMap, cells: Ints) -> Ints:
    """Return these cells and those from which their paths' slopes are fitted, in order."""
    tree, xy_m = KDTree(radio_map.xy_m, balanced_tree=False), radio_map.xy_m[cells]
    heights = tree.query_ball_point(xy_m, SAME_PLACE_M, return_length=True).max()
    return np.union1d(cells, tree.query(xy_m, min((NEIGHBOURS + 1) * heights, len(radio_map)))[1])


def _information(table: PathTable, sounder: Sounder, cells: Ints) -> Floats:
    """Return J as [cell, 3, 3], for one snapshot at 0 dB and without the clock's prior."""
    counts = table.offsets[cells + 1] - table.offsets[cells]
    rank = np.arange(counts.max())
    exists = rank < counts[:, None]  # [cell, path]
    paths = table.paths[table.offsets[cells, None] + rank * exists]
    place = paths["place"].astype(np.float64)  # [cell, path, delay in ns | directions in bins]
    per_bias_ns = np.broadcast_to([1.0, 0, 0, 0], place.shape)
    slope = np.stack([paths["per_x_m"], paths["per_y_m"], per_bias_ns], axis=3)
    power = np.exp(paths["log_power"], dtype=np.float64) * exists
    power /= _profile_peak(place[..., 0], power, sounder)[:, None]

    band = _band_overlaps(place[..., 0], sounder)
    pairs = exists[:, :, None] & exists[:, None]
    aperture, information = table.aperture, np.zeros((len(cells), 3, 3))
    for ports, cycles_per_bin in zip(aperture.port, aperture.cycles_per_bin, strict=True):
        radians_per_bin = 2 * np.pi * cycles_per_bin[ports >= 0].astype(np.float64)
        on_place = _place_information(place[..., 1:], radians_per_bin, band, pairs)
        share = len(radians_per_bin) / sounder.antennas
        by_path = slope.swapaxes(2, 3) @ on_place @ slope
        information += 2 * share * np.einsum("cp,cpkl->ckl", power, by_path)
    return information


def _place_information(
    direction_bins: Floats,
    radians_per_bin: Floats,
    band: tuple[Floats, Floats, float],
    pairs: np.ndarray,
) -> Floats:
    """Return Re(Dᴴ P D) as [cell, path, 4, 4], where D is a path's derivative by its place.

    A response is the product of one over the ports and one over the band, and so is each overlap.
    `radians_per_bin` is [port, axis], and `pairs` [cell, path, path] is false for padding.
    """
    in_band, in_band_per_ns, band_variance = band
    radians_per_bin = radians_per_bin - radians_per_bin.mean(axis=0)
    ports, (cells, paths, _) = len(radians_per_bin), direction_bins.shape
    response: Complexes = np.exp(1j * (direction_bins @ radians_per_bin.T)) / ports**0.5
    left, right = response.conj(), response.swapaxes(1, 2)
    on_ports = pairs * (left @ right)
    turned = [pairs * in_band * ((left * 1j * axis) @ right) for axis in radians_per_bin.T]
    # AᴴD as [cell, other path, path, place axis], and the part of D that the columns of A explain.
    overlap = np.stack([on_ports * in_band_per_ns, *turned], axis=3)
    gram = on_ports * in_band + _RIDGE * np.eye(paths)
    explained = np.linalg.solve(gram, overlap.reshape(cells, paths, -1)).reshape(overlap.shape)
    alone = np.zeros((4, 4))  # DᴴD, which is the same for every path.
    alone[0, 0], alone[1:, 1:] = band_variance, radians_per_bin.T @ radians_per_bin / ports
    return alone - (overlap.conj().transpose(0, 2, 3, 1) @ explained.swapaxes(1, 2)).real


def _band_overlaps(delay_ns: Floats, sounder: Sounder) -> tuple[Floats, Floats, float]:
    """Return the overlaps [cell, other path, path] of the paths' responses over the band.

    That is the Dirichlet kernel. Its derivative by the path's delay follows, and then the variance
    of the tones' angular frequencies, in radians per nanosecond squared.
    """
    tones = len(sounder.frequency_hz) if sounder.kind == "csi" else _CONTINUOUS_TONES
    half_step = np.pi * 1e-9 * sounder.bandwidth_hz / tones
    angle = half_step * (delay_ns[:, None] - delay_ns[:, :, None])
    coincide = abs(tones * np.sin(angle)) < 1e-6  # There the quotients take their limits.
    sine = np.where(coincide, 1, np.sin(angle))
    overlap = np.where(
        coincide, np.cos(tones * angle) * np.cos(angle), np.sin(tones * angle) / (tones * sine)
    )
    per_ns = half_step * (np.cos(tones * angle) - overlap * np.cos(angle)) / sine
    return overlap, np.where(coincide, 0, per_ns), half_step**2 * (tones**2 - 1) / 3


def _profile_peak(delay_ns: Floats, power: Floats, sounder: Sounder) -> Floats:
    """Return [cell]: the peak of the clean delay profile, which is what the SNR refers to."""
    delay_bins = delay_ns * 1e-9 * sounder.bandwidth_hz
    # The peak lies on a path, or between paths that overlap.
    tried_bins = np.hstack([delay_bins - 0.25, delay_bins, delay_bins + 0.25])
    return (power[:, None] @ np.sinc(delay_bins[..., None] - tried_bins[:, None]) ** 2).max((1, 2))
