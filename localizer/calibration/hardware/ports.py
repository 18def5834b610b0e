"""A panel's pointing, its tilt and the complex gain of each port, from arbitrary phases.

At a capture's strongest delay, the ports mostly see one path. Dividing them by the response that
the map predicts for that path leaves the ports' gains, times one unknown number for each slant.
The leading eigenvector over all captures gives the gains. The pointing and the tilt are those
that make the captures agree best: fixed gains cannot mimic them for all directions at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np
import scipy.fft
from scipy.optimize import minimize
from scipy.spatial import KDTree

from localizer.arrays import Bools, Complexes, Floats, chunks_of
from localizer.calibration.records import Correction
from localizer.maps.radio_map import RadioMap
from localizer.parallel import CHUNK
from localizer.radio.observations import Csi
from localizer.radio.panel import Panel
from localizer.radio.simulation import Channels
from localizer.radio.sounder import unit_phasor

MAX_POINTING_DEG = 30.0
PRIOR_SIGMA_DEG = np.array([4.0, 2.0])  # Of pointing and tilt. It settles what captures cannot.

_RIVAL_PATHS = 4  # The strongest peak may be any of the map's few strongest rays.
_MAX_SNAPSHOTS = 4
_LEAST_MISMATCH = 0.03  # Even the right path leaves this share of a capture unexplained.
_DEAD_DB = -12.0  # Against the other ports of its slant.
_NATS_PER_GAIN = 1.5  # What freeing each port's gain must win, or the ports count as calibrated.
_NATS_PER_SWAP = 10.0
_SWAPS_TRIED = 6


def fit_ports(radio_map: RadioMap, panel: Panel, captures: Sequence[Csi]) -> Correction:
    """From prepared captures with true positions, whose ports are in the panel's order."""
    peaks = _PortPeaks.of(radio_map, panel, captures)
    is_dead = peaks.dead_ports()
    peaks = replace(peaks, values=peaks.values * ~is_dead, is_live=~is_dead)
    calibrated, free = _best_fit(peaks, free_gains=False), _best_fit(peaks, free_gains=True)
    order = np.arange(len(panel))
    while swap := _clear_swap(peaks, free):
        order, peaks = order[swap], peaks.reordered(swap)
        calibrated, free = _best_fit(peaks, free_gains=False), _best_fit(peaks, free_gains=True)
    needs_gains = free.merit - calibrated.merit > _NATS_PER_GAIN * len(panel)
    fit = free if needs_gains else calibrated
    gain = np.where(peaks.is_live, fit.gain, 1) if needs_gains else np.empty(0)
    return Correction(
        pointing_deg=float(fit.angles_deg[0]),
        tilt_deg=float(fit.angles_deg[1]),
        port_gain_db=tuple(20 * np.log10(abs(gain).clip(0.05))),
        port_phase_deg=tuple(np.degrees(np.angle(gain))),
        port_order=tuple(order) if (np.diff(order) != 1).any() else (),
        dead_ports=tuple(np.flatnonzero(is_dead)),
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class _PortPeaks:
    """What the ports saw at each capture's strongest delay, beside the map's strongest rays."""

    values: Complexes  # [capture, snapshot, port], over the noise; 0 where missing
    direction: Floats  # [capture, ray, xyz], in the level frame of the map's boresight
    panel: Panel
    in_slant: Floats  # [port, slant]: 1 for the slant that the port has
    is_live: Bools  # [port]

    @classmethod
    def of(cls, radio_map: RadioMap, panel: Panel, captures: Sequence[Csi]) -> Self:
        chunks = [chunk for batch in captures for chunk in chunks_of(batch, CHUNK)]
        xy_m = np.concatenate([chunk.true_xy_m for chunk in chunks])
        channels = Channels.of(
            radio_map, KDTree(radio_map.xy_m, balanced_tree=False).query(xy_m)[1]
        )
        assert channels.direction is not None
        power = channels.power * 10 ** (panel.gain_db(panel.tilted(channels.direction)) / 10)
        rays = np.argsort(-power, axis=1)[:, :_RIVAL_PATHS]
        # A ray far below the strongest cannot have made the peak, so the strongest stands in.
        is_faint = np.take_along_axis(power, rays, 1) < 0.05 * power.max(axis=1, keepdims=True)
        rays = np.where(is_faint, rays[:, :1], rays)
        slant = np.unique(np.round(panel.slant_deg) % 360, return_inverse=True)[1]
        return cls(
            values=np.concatenate([_at_strongest_delay(chunk.csi) for chunk in chunks]),
            direction=np.take_along_axis(channels.direction, rays[..., None], axis=1),
            panel=panel,
            in_slant=np.eye(slant.max() + 1, dtype=np.float32)[slant],
            is_live=np.ones(len(panel), bool),
        )

    def reordered(self, order: list[int]) -> Self:
        return replace(self, values=self.values[..., order], is_live=self.is_live[order])

    def dead_ports(self) -> Bools:
        """[port]: those that carry little but noise where the others carry the signal."""
        power = abs(self.values) ** 2
        loudness = np.maximum(power.sum(axis=(1, 2)) / (power > 0).sum(axis=(1, 2)).clip(1), 1)
        # Loud captures show this best, and each of them gets one vote.
        weight = (loudness >= np.median(loudness)) / loudness
        excess = weight @ (power - (power > 0)).sum(axis=1)
        typical = [np.quantile(excess[members > 0], 0.8) for members in self.in_slant.T]
        reference = np.maximum(self.in_slant @ typical, 0.1 * max(typical))
        return excess <= reference * 10 ** (_DEAD_DB / 10)

    def responses(self, angles_deg: Floats) -> Complexes:
        """[capture, ray, port]: the rays' phases on the panel turned and tilted by these angles."""
        cos, sin = np.cos(np.radians(angles_deg[0])), np.sin(np.radians(angles_deg[0]))
        turned = self.direction @ np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        panel = self.panel.tilted_by(float(angles_deg[1]))
        return unit_phasor(2 * np.pi * panel.tilted(turned) @ panel.wavelengths.T) * self.is_live


@dataclass(frozen=True, eq=False)
class _Fit:
    angles_deg: Floats  # [pointing | tilt]
    gain: Complexes  # [port]
    merit: float  # A log-likelihood with heavy tails, less the prior's penalty.
    response: Complexes  # [capture, port]: of the ray that fits each capture best
    weight: Floats  # [capture]: how much it counts towards the gains


def _at_strongest_delay(csi: Complexes) -> Complexes:
    """[capture, snapshot, port]. Adding the ports' powers needs no knowledge of their phases."""
    csi = csi[:, :_MAX_SNAPSHOTS]
    present = ~np.isnan(csi)
    taps = scipy.fft.ifft(np.where(present, csi, 0), 3 * csi.shape[3], norm="forward")
    strongest = (abs(taps) ** 2).sum(axis=(1, 2)).argmax(axis=1)
    values = np.zeros((len(csi), _MAX_SNAPSHOTS, csi.shape[2]), np.complex64)
    values[:, : csi.shape[1]] = taps[np.arange(len(csi)), ..., strongest]
    values[:, : csi.shape[1]] /= np.sqrt(present.sum(axis=3).clip(1))
    return values


def _best_fit(peaks: _PortPeaks, *, free_gains: bool) -> _Fit:
    """A scan over the pointing, and then a descent over both angles from the best of it."""
    tried_deg = np.arange(-MAX_POINTING_DEG, MAX_POINTING_DEG + 1, 3.0)
    scanned = (_fit_at(peaks, np.array([deg, 0.0]), free_gains) for deg in tried_deg)
    start = max(scanned, key=lambda fit: fit.merit)
    sees_tilt = bool(np.ptp(peaks.panel.wavelengths[:, [0, 2]], axis=0).max() > 0.1)

    def fit_at(angles_deg: Floats) -> _Fit:
        return _fit_at(peaks, angles_deg.clip(-45, 45) * [1, sees_tilt], free_gains, start)

    simplex = start.angles_deg + np.array([[0, 0], [1.5, 0], [0, 1.5]])
    options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 0.05, "maxfev": 80}
    found = minimize(
        lambda deg: -fit_at(deg).merit, simplex[0], method="Nelder-Mead", options=options
    )
    return fit_at(found.x)


def _fit_at(
    peaks: _PortPeaks, angles_deg: Floats, free_gains: bool, near: _Fit | None = None
) -> _Fit:
    """Alternate between the gains, and which ray made each capture's peak."""
    responses = peaks.responses(angles_deg)
    energy = (abs(peaks.values) ** 2).sum(axis=(1, 2)) + 1e-9
    gain = np.ones(len(peaks.panel), np.complex64)
    response, weight = responses[:, 0], near.weight if near else 1 / energy
    for _ in range(2 if free_gains else 1):
        if free_gains:
            gain = _leading_gains(peaks, response, weight)
        # [capture, ray, snapshot, slant]: the values projected on each ray, slant by slant
        matched = ((responses * gain).conj()[:, :, None] * peaks.values[:, None]) @ peaks.in_slant
        norm = (abs(gain) ** 2 * peaks.is_live) @ peaks.in_slant + 1e-9
        explained = (abs(matched) ** 2 / norm).sum(axis=(2, 3)) / energy[:, None]
        response = responses[np.arange(len(responses)), explained.argmax(axis=1)]
        mismatch = 1 - explained.max(axis=1) + _LEAST_MISMATCH
        weight = 1 / (energy * mismatch)
    merit = -np.log(mismatch).sum() - 0.5 * ((angles_deg / PRIOR_SIGMA_DEG) ** 2).sum()
    return _Fit(angles_deg, gain, float(merit), response, weight)


def _leading_gains(peaks: _PortPeaks, response: Complexes, weight: Floats) -> Complexes:
    """[port]: in each slant, the live ports have a mean power of 1 and the first has phase 0."""
    rows = peaks.values * (response.conj() * np.sqrt(weight)[:, None])[:, None]
    gain = np.zeros(len(peaks.panel), np.complex64)
    for members in (peaks.in_slant.T > 0) & peaks.is_live:
        if members.any():
            own = rows[..., members].reshape(-1, members.sum())
            leading = np.linalg.eigh(own.T @ own.conj())[1][:, -1]
            gain[members] = leading * members.sum() ** 0.5 * np.exp(-1j * np.angle(leading[0]))
    return gain


def _clear_swap(peaks: _PortPeaks, fit: _Fit) -> list[int] | None:
    """The order of the ports with two of them exchanged, if that makes the captures fit better."""
    # What each port should have seen, by the consensus of its slant.
    amplitude = ((fit.response * fit.gain).conj()[:, None] * peaks.values) @ peaks.in_slant
    predicted = (amplitude @ peaks.in_slant.T) * fit.response[:, None]
    seen, expected = (
        (one * np.sqrt(fit.weight)[:, None, None]).reshape(-1, len(peaks.panel))
        for one in (peaks.values, predicted)
    )
    norms = np.outer(np.linalg.norm(seen, axis=0), np.linalg.norm(expected, axis=0))
    likeness = abs(seen.T @ expected.conj()) / (norms + 1e-9)
    promise = likeness + likeness.T - np.add.outer(np.diag(likeness), np.diag(likeness))
    pairs = sorted(
        combinations(np.flatnonzero(peaks.is_live).tolist(), 2), key=lambda pair: -promise[pair]
    )
    best, least_merit = None, fit.merit + _NATS_PER_SWAP + 0.01 * abs(fit.merit)
    for one, other in pairs[:_SWAPS_TRIED]:
        order = list(range(len(peaks.panel)))
        order[one], order[other] = other, one
        merit = _fit_at(peaks.reordered(order), fit.angles_deg, True, fit).merit
        if merit > least_merit:
            best, least_merit = order, merit
    return best
