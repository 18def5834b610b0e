"""Fits how often paths are detected on one axis, how accurately, and amid how much clutter."""

import numpy as np
from scipy.special import expit

from localizer.arrays import Bools, Floats
from localizer.methods.palm.fitting.examples import Examples
from localizer.methods.palm.settings import AxisSettings

_STUDENT_QUARTILE = 0.765  # The median of |t| with three degrees of freedom.
_RIDGE = 1.0  # Keeps the regression finite on a map whose every path is detected.


def fit_axis(examples: Examples) -> AxisSettings:
    """Fit every setting except `map_scale` and `level_sigma_db`, which `tuning` chooses later."""
    bias, per_level_db, per_snr_db, per_log_snapshots = _logistic_regression(
        examples.detection_features, examples.detected
    ).tolist()
    standardized = np.append(abs(examples.error) / examples.scale, _STUDENT_QUARTILE)
    return AxisSettings(
        scale_gain=float(np.median(standardized)) / _STUDENT_QUARTILE,
        clutter=float((np.count_nonzero(~examples.real) + 1) / examples.span.sum()),
        detection_bias=bias,
        detection_per_level_db=per_level_db,
        detection_per_snr_db=per_snr_db,
        detection_per_log_snapshots=per_log_snapshots,
    )


def _logistic_regression(features: Floats, outcome: Bools) -> Floats:
    """Return [1 + feature]: the intercept and the slopes, found by Newton's method."""
    design = np.column_stack([np.ones(len(features)), features])
    weights = np.zeros(design.shape[1])
    for _ in range(12):
        probability = expit(design @ weights)
        curvature = (design.T * (probability * (1 - probability))) @ design
        slope = design.T @ (outcome - probability) - _RIDGE * weights
        weights += np.linalg.solve(curvature + _RIDGE * np.eye(len(weights)), slope)
    return weights
