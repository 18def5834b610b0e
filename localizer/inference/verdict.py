"""From estimates and calibration to radii and statuses."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from localizer.arrays import Floats
from localizer.calibration.conformal import (
    Conformal,
    clock_classes,
    heard_and_snr_db,
    radius_snr_db,
)
from localizer.methods.interface import Estimates
from localizer.preparation.cleaning import Prepared

STATUSES = np.array(["ok", "off_map", "no_signal", "no_signal"])  # Index: 2 × no signal + misfit
BASES = np.array(["simulated", "measured"])


@dataclass(frozen=True, eq=False)
class Verdicts:
    """Each is [usable observation]."""

    radius_m: Floats
    status: NDArray[np.str_]
    basis: NDArray[np.str_]
    reason: NDArray[np.object_]
    snr_db: Floats


def judge(prepared: Prepared, estimates: Estimates, conformal: Conformal, alpha: float) -> Verdicts:
    """Give each estimate its calibrated radius and its status."""
    seen, (heard, snr_db) = prepared.observations, heard_and_snr_db(prepared, estimates)
    clock_class_s = clock_classes(seen, conformal.clock_sigmas_s)
    aligned = seen.sounder.first_arrival_aligned
    at_db = radius_snr_db(prepared, heard, snr_db)
    limits = conformal.limits(at_db, seen.snapshots, clock_class_s, aligned, alpha)
    reason = np.full(len(seen), "", object)
    for row in np.flatnonzero(np.isinf(limits.radius_per_spread)):
        reason[row] = _why_no_radius(conformal, clock_class_s[row], aligned, alpha)
    return Verdicts(
        radius_m=limits.radius_per_spread * estimates.spread_m,
        status=STATUSES[2 * ~heard + (estimates.misfit > limits.max_misfit)],
        basis=BASES[limits.measured.view(np.uint8)],
        reason=reason,
        snr_db=snr_db,
    )


def _why_no_radius(conformal: Conformal, clock_class_s: float, aligned: bool, alpha: float) -> str:
    if conformal.covers(clock_class_s, aligned):
        return (
            f"The calibration holds too few fixes for alpha = {alpha:g}. "
            "Ask for a larger alpha, or calibrate on more captures."
        )
    condition = "a clock as poor as this" if np.isinf(clock_class_s) else "this clock"
    if conformal.covers(clock_class_s, not aligned):
        condition = f"power maps with first_arrival_aligned = {str(aligned).lower()}"
    return f"The model has no calibration for {condition}. Train it again for all conditions."
