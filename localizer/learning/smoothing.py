"""The smooth corrections that best explain the gaps between captures and a map.

A gap is the sum of four things: the correction of its ray, the station's own delay, what its
capture adds to all of its gaps, and noise. A capture adds four unknowns: the x and y by which its
label is off, its clock bias and its gain. They have normal priors and are integrated out exactly.
That leaves a least-squares problem in the tiles' weights, which conjugate gradients solve. Gaps
that the solution explains badly then lose weight, as under a Student-t law, and it is solved again.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg

from localizer.arrays import Floats, Ints, offsets_of, owners_of
from localizer.calibration.hardware.delay import sharing_a_bias
from localizer.learning.reading import DELAY, POWER, QUANTITIES, Reading
from localizer.methods.likelihood.panel.paths.records import Records

_FREEDOM = 4.0
_SOLUTIONS = 2
_TOLERANCE, _MOST_STEPS = 1e-3, 100  # Of conjugate gradients.
_STATION_DELAY_SIGMA_NS = 10.0
_WORST_CLOCK_SIGMA_NS = 1e4  # Stands in for no clock at all.
_GAIN_SIGMA = 2.0  # In nepers, around the gain that the reading found.
_UNKNOWNS = 4


def fit_tile_weights(
    readings: Sequence[Reading],
    membership: csr_array,
    ray_sigma: Floats,
    tile_sigma: Floats,
    position_sigma_m: float,
) -> tuple[Floats, float]:
    """The weights [tile, quantity], and how much later in ns the station is than was thought.

    `membership` [gap, tile] and `ray_sigma` [gap, quantity] have a row for each gap of each
    reading in turn. A ray's correction is its sigma times the sum of its tiles' weights, and each
    weight has a normal prior with `tile_sigma` [tile, quantity].
    """
    gaps = np.concatenate([one.gaps for one in readings])
    sums, precision = _TileSums(membership, gaps["ray"]), gaps["precision"]
    tile_sigma = tile_sigma.astype(np.float32)  # Halves the memory that each step must read.

    # The unknowns are scaled to have unit priors. The last one is the station's delay.
    def predicted(unknowns: Floats) -> Floats:
        values = ray_sigma * sums.by_gap(tile_sigma * unknowns[:-1].reshape(tile_sigma.shape))
        values[:, DELAY] += _STATION_DELAY_SIGMA_NS * unknowns[-1]
        return values

    def pull_of(weighted: Floats) -> Floats:
        on_tiles = tile_sigma * sums.by_tile(ray_sigma * weighted)
        return np.append(on_tiles, np.float32(_STATION_DELAY_SIGMA_NS * weighted[:, DELAY].sum()))

    def curvature_times(weigh: Callable[[Floats], Floats], unknowns: Floats) -> Floats:
        return unknowns + pull_of(weigh(predicted(unknowns)))

    unknowns = np.zeros(tile_sigma.size + 1, np.float32)
    for _ in range(_SOLUTIONS):
        captures = _CaptureEffects(readings, gaps, precision, position_sigma_m)
        unknowns, _ = cg(
            LinearOperator(
                (len(unknowns),) * 2, partial(curvature_times, captures.weighted), dtype=np.float32
            ),
            pull_of(captures.weighted(gaps["value"])),
            unknowns,
            rtol=_TOLERANCE,
            maxiter=_MOST_STEPS,
        )
        precision = _robust(gaps, captures.removed_from(gaps["value"] - predicted(unknowns)))
    weights = tile_sigma * unknowns[:-1].reshape(tile_sigma.shape)
    return weights, _STATION_DELAY_SIGMA_NS * float(unknowns[-1])


class _TileSums:
    """Products with the membership. Gaps are taken in the map's order, which the tiles have too."""

    def __init__(self, membership: csr_array, ray: Ints) -> None:
        self._order = np.argsort(ray, kind="stable")
        self._rank, self._membership = np.argsort(self._order), membership[self._order]

    def by_gap(self, by_tile: Floats) -> Floats:
        return (self._membership @ by_tile)[self._rank]

    def by_tile(self, by_gap: Floats) -> Floats:
        return self._membership.T @ by_gap[self._order].astype(np.float32)


class _CaptureEffects:
    """What each capture's own unknowns can explain of values [gap, quantity]."""

    def __init__(
        self, readings: Sequence[Reading], gaps: Records, precision: Floats, position_sigma_m: float
    ) -> None:
        offsets = offsets_of(np.array([len(one.gaps) for one in readings]))
        slopes = np.zeros((len(gaps), QUANTITIES, _UNKNOWNS))
        slopes[..., 0], slopes[..., 1] = gaps["per_x_m"], gaps["per_y_m"]
        slopes[:, DELAY, 2] = slopes[:, POWER, 3] = 1
        clock_sigma_ns = np.minimum([one.clock_sigma_ns for one in readings], _WORST_CLOCK_SIGMA_NS)
        bias_ns = np.array([one.bias_ns for one in readings])
        clock_sigma_ns *= np.sqrt(sharing_a_bias(bias_ns, clock_sigma_ns))
        sigma = np.full((len(readings), _UNKNOWNS), position_sigma_m)
        sigma[:, 2], sigma[:, 3] = clock_sigma_ns, _GAIN_SIGMA
        by_gap = slopes.swapaxes(1, 2) @ (precision[..., None] * slopes)
        curvature = np.add.reduceat(by_gap, offsets[:-1]) + np.eye(_UNKNOWNS) / sigma[:, None] ** 2
        gap, quantity, unknown = np.nonzero(slopes)
        self._slopes = csr_array(
            (
                slopes[gap, quantity, unknown],
                (gap * QUANTITIES + quantity, owners_of(offsets)[gap] * _UNKNOWNS + unknown),
            ),
            shape=(len(gaps) * QUANTITIES, len(readings) * _UNKNOWNS),
        )
        self._transposed = self._slopes.T.tocsr()
        self._precision, self._covariance = precision, np.linalg.inv(curvature)

    def removed_from(self, values: Floats) -> Floats:
        pull = (self._transposed @ (self._precision * values).ravel()).reshape(-1, _UNKNOWNS, 1)
        return values - (self._slopes @ (self._covariance @ pull).ravel()).reshape(values.shape)

    def weighted(self, values: Floats) -> Floats:
        """The values times the inverse of their covariance, by Woodbury's identity."""
        return self._precision * self.removed_from(values)


def _robust(gaps: Records, residual: Floats) -> Floats:
    """[gap, quantity]: precisions under a Student-t law, which takes each place as a whole."""
    precision = gaps["precision"].copy()
    for quantities in (slice(POWER), slice(POWER, None)):
        own = precision[:, quantities]
        sigmas2 = (own * residual[:, quantities] ** 2).sum(axis=1, keepdims=True)
        own *= (_FREEDOM + (own > 0).sum(axis=1, keepdims=True)) / (_FREEDOM + sigmas2)
    return precision
