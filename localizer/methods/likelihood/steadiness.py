"""Corrects the Gaussian CSI score for paths that do not fade, and for an uncertain gain.

Each engine's `coherent` score lets every path's amplitude fade from snapshot to snapshot. A path
that is a single ray keeps its amplitude, so its measured power says more than that score admits.

Derivation. Take one path, and treat the other paths as Gaussian noise. Let w be the path's share of
the power expected at its delay and angle, and r the power measured there over the power expected.

1. Under the Gaussian score, r follows a Gamma law with mean 1 and shape S, the number of snapshots.
   By Stirling's formula, a Gamma law with mean 1 and shape a has the log density
   −a·D(r) + ½·log a, plus terms without a, where D(r) = r − 1 − log r.
2. A path merged from rays of powers p has the steadiness s = Σp² / (Σp)². With noise added, the
   power of one snapshot has the relative variance 1 − s·w². The map's power is itself off by a
   relative error ε. The Gamma law with the same variance has the shape a, where
   1 / a = (1 − s·w²) / S + (ε·w)².
3. Replacing shape S by shape a adds S·D(r) + ½·log(a / S) − a·D(r) to the score.
4. The whole capture may be louder than its SNR says, by a factor 1 + g. That turns r into
   r / (1 + w·g). The SNR acts as a prior on g, which costs T·D(1 / (1 + g)). One Fisher scoring
   step from g = 0 gives g = Σ a·w·(r − 1) / I, with the information I = T + Σ a·w². Integrating
   over g, by Laplace's approximation, costs another ½·log(I / T).
5. The map may be quite wrong about one path. So the part of its cost that the sharper law adds,
   x = (a − S)·D, is softened to c·log(1 + x / c). In step 4, such a path's a is also divided by
   1 + |a − S|·D(r) / 4c, so that it cannot decide the gain alone.

The constants are modelling choices. They are not fitted, and stored models rely on their values.
"""

import numpy as np

from localizer.arrays import Complexes, Floats
from localizer.compiled import inlined
from localizer.methods.likelihood.fastmath import f32, fast_log, squared

# ε: about 0.4 dB. Without it, a loud single ray would have to match the map's power exactly.
_POWER_ERROR = 0.1
# T: the SNR fixes the gain to 1 / √5, or about 2 dB, because it is usually only an estimate.
_GAIN_PRIOR_SHAPE = 5.0
# c: up to this many nats, a wrong power costs about what the sharper law says.
_SOFTENING_NATS = 3.0
# A path's weight in the gain is halved when its extra cost reaches this many times c. The gain is
# fitted first, so a large cost may still come from a wrong gain and not from a wrong path.
_GAIN_OUTLIER_FACTOR = 4.0
# Limits on g, which are −5 dB and +6 dB. A single step is not reliable further out, and 1 + g must
# stay positive.
_MIN_GAIN_CHANGE, _MAX_GAIN_CHANGE = -0.7, 3.0
_LEAST_SHARE = 1e-3  # Keeps w positive, because r is divided by it.
_TINY = 1e-6  # Keeps r positive, because D takes its logarithm.


@inlined
def measure_paths(
    factor: Complexes,
    solved: Complexes,
    gains: Floats,
    count: int,
    per_noise: float,
    column: Complexes,
    by_path: Floats,
) -> None:
    """Write each path's w into row 0 of `by_path`, and its r into row 1.

    `factor` is the Cholesky factor L of K, and `solved` is L⁻¹z, both from `coherent`. A path's
    amplitude has the posterior mean K⁻¹z and the posterior variance (K⁻¹)ₖₖ. So with the path's
    power Aₖ, w = 1 − (K⁻¹)ₖₖ / Aₖ, and r is the mean of |K⁻¹z|ₖ² over the snapshots, divided by
    Aₖ·w.
    """
    for k in range(count):
        column[k] = factor[k, k]  # `column` becomes column k of L⁻¹.
        variance = squared(column[k])
        for i in range(k + 1, count):
            value = np.complex64(0)
            for j in range(k, i):
                value -= factor[i, j] * column[j]
            column[i] = value * factor[i, i].real
            variance += squared(column[i])
        total = f32(0)
        for snapshot in range(len(solved)):
            value = np.complex64(0)
            for i in range(k, count):
                value += column[i].conjugate() * solved[snapshot, i]
            total += squared(value)
        by_path[0, k] = max(f32(1) - variance / gains[k], f32(_LEAST_SHARE))
        by_path[1, k] = total * per_noise / (len(solved) * gains[k] * by_path[0, k]) + f32(_TINY)


@inlined
def steady_credit(by_path: Floats, steadiness: Floats, count: int, snapshots: float) -> float:
    """Return the nats to add to the Gaussian score, by steps 2 to 5 of the derivation.

    `by_path` is [w | r | a, path]. `measure_paths` has filled the first two rows, and this function
    uses the third as scratch space.
    """
    prior_shape, softening = f32(_GAIN_PRIOR_SHAPE), f32(_SOFTENING_NATS)
    credit, pull, information = f32(0), f32(0), prior_shape
    for k in range(count):
        share, seen = by_path[0, k], by_path[1, k]
        fading = (f32(1) - steadiness[k] * share**2) / snapshots
        variance = fading + (f32(_POWER_ERROR) * share) ** 2
        by_path[2, k] = shape = f32(1) / variance
        credit += snapshots * _deviance(seen) + f32(0.5) * fast_log(shape / snapshots)
        extra_cost = abs(shape - snapshots) * _deviance(seen)
        weight = shape / (f32(1) + extra_cost / (f32(_GAIN_OUTLIER_FACTOR) * softening))
        pull, information = pull + weight * share * (seen - f32(1)), information + weight * share**2
    gain_change = min(max(pull / information, f32(_MIN_GAIN_CHANGE)), f32(_MAX_GAIN_CHANGE))
    credit -= prior_shape * _deviance(f32(1) / (f32(1) + gain_change))
    credit -= f32(0.5) * fast_log(information / prior_shape)
    for k in range(count):
        deviance = _deviance(by_path[1, k] / (f32(1) + by_path[0, k] * gain_change))
        extra_shape = max(by_path[2, k] - snapshots, f32(0))
        credit -= min(by_path[2, k], snapshots) * deviance
        credit -= softening * fast_log(f32(1) + extra_shape * deviance / softening)
    return credit


@inlined
def _deviance(ratio: float) -> float:
    """D(r), which is 0 at r = 1 and positive elsewhere."""
    return ratio - f32(1) - fast_log(ratio)
