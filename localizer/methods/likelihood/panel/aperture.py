"""The directions that a panel can tell apart, measured in resolution bins.

A direction becomes up to three coordinates, one for each axis along which the ports are spread.
One bin is the main lobe's half width on that axis. A flat panel has no third axis, so front and
back share their coordinates. Evenly spaced ports repeat their response along an axis, which makes
grating lobes, and such an axis wraps round with a period.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from localizer.arrays import Complexes, Floats, Ints
from localizer.radio.panel import Panel

ANGLE_AXES = 3
NO_PERIOD = 1e6  # In bins. Wrapping by this changes nothing.

_LEAST_SPREAD_WAVELENGTHS = 0.03  # Ports that are spread less than this resolve nothing.
_ON_COMB_WAVELENGTHS = 0.02
_MOST_CORRELATION = 0.25  # Between the panel's own axes. Above it, principal axes are used.


@dataclass(frozen=True, kw_only=True, eq=False)
class Aperture:
    """Ports are grouped by slant, because a path's gain is free to differ between the groups."""

    port: Ints  # [slant, slot]: the port in each slot; -1 pads the smaller groups
    sign: Floats  # [slant, slot]: -1 for a port that is slanted 180° from its group, 0 for padding
    cycles_per_bin: Floats  # [slant, slot, axis]: the phase that one bin of direction adds
    bins_per_cosine: Floats  # [xyz, axis]: a direction times this gives its coordinates
    period_bins: Floats  # [axis]
    stagger_bins: float  # On staggered columns, a period on axis 0 also moves axis 1 this far.

    @classmethod
    @lru_cache(maxsize=64)
    def of(cls, panel: Panel) -> Self:
        port, sign = _by_slant(np.array(panel.slant_deg))
        used = port >= 0
        position = panel.wavelengths[port] * used[..., None]
        position -= position.sum(axis=1, keepdims=True) / used.sum(axis=1)[:, None, None]
        axes = _axes(position[used])
        spread = (position[used] @ axes).std(axis=0)
        # A uniform aperture of width w has the standard deviation w / √12, and bins 1 / w wide.
        width = np.where(spread > _LEAST_SPREAD_WAVELENGTHS, 12**0.5 * spread, 0)
        cycles_per_bin = position @ axes * (width > 0) / width.clip(1e-9)
        from_first = ((position - position[:, :1]) @ axes)[used]
        period = np.array([_period_bins(from_first[:, k], width[k]) for k in range(ANGLE_AXES)])
        half_way = (from_first[:, :2] / width[:2].clip(1e-9)) @ period[:2] / 2
        is_staggered = (period[:2] < NO_PERIOD).all() and abs(
            half_way - half_way.round()
        ).max() < 0.05
        period[0] /= 2 if is_staggered else 1
        return cls(
            port=port,
            sign=sign.astype(np.float32),
            cycles_per_bin=cycles_per_bin.astype(np.float32),
            bins_per_cosine=(axes * width).astype(np.float32),
            period_bins=period.astype(np.float32),
            stagger_bins=float(period[1] / 2) if is_staggered else 0.0,
        )

    @property
    def width_wavelengths(self) -> Floats:
        """[axis]: also the bins in one unit of direction cosine. 0 for an axis that is unused."""
        return np.linalg.norm(self.bins_per_cosine, axis=0)

    @property
    def extent_bins(self) -> Floats:
        """[axis]: the range of coordinates that holds every direction once. 0 if unused."""
        return np.minimum(self.period_bins, 2 * self.width_wavelengths)

    def to_nearest_lobe(self, apart_bins: Floats) -> Floats:
        """[..., axis]: differences of coordinates, less the whole periods that they hold."""
        periods = np.rint(apart_bins[..., :1] / self.period_bins[0])
        apart_bins = apart_bins - periods * [self.period_bins[0], self.stagger_bins, 0]
        return apart_bins - self.period_bins * np.rint(apart_bins / self.period_bins)

    def response(self, bins: Floats) -> Complexes:
        """[slant, direction, slot]: the ports' phases for coordinates [direction, axis]."""
        cycles = bins @ self.cycles_per_bin.swapaxes(1, 2)
        return (np.exp(2j * np.pi * cycles) * abs(self.sign[:, None])).astype(np.complex64)


def _by_slant(slant_deg: Floats) -> tuple[Ints, Floats]:
    half_turns, within_deg = np.divmod(slant_deg.round() + 90, 180)
    groups = [np.flatnonzero(within_deg == one) for one in np.unique(within_deg)]
    port = np.full((len(groups), max(map(len, groups))), -1)
    for row, members in enumerate(groups):
        port[row, : len(members)] = members
    return port, np.where(half_turns % 2, -1, 1)[port] * (port >= 0)


def _axes(position: Floats) -> Floats:
    """[xyz, axis]: perpendicular axes along which the ports' positions are uncorrelated."""
    covariance = position.T @ position / len(position)
    scale = np.sqrt(np.diag(covariance)).clip(_LEAST_SPREAD_WAVELENGTHS)
    if abs(np.triu(covariance / np.outer(scale, scale), 1)).max() < _MOST_CORRELATION:
        return np.eye(3)[:, [1, 2, 0]]  # Across, up, and out of the face.
    return np.linalg.eigh(covariance)[1][:, ::-1]


def _period_bins(position_wavelengths: Floats, width_wavelengths: float) -> float:
    """The period of an axis, if the ports lie on a comb along it."""
    if not width_wavelengths:
        return NO_PERIOD
    span = np.ptp(position_wavelengths)
    # A comb finer than 0.4 wavelengths has its grating lobes far outside the real directions.
    for steps in range(1, int(span / 0.4) + 1):
        place = (position_wavelengths - position_wavelengths.min()) * steps / span
        if abs(place - place.round()).max() * span / steps <= _ON_COMB_WAVELENGTHS:
            return float(width_wavelengths * steps / span)
    return NO_PERIOD
