"""From estimates and calibration to radii and statuses."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from localizer.arrays import Floats
from localizer.calibration.conformal import Conformal, counts_as_synchronized
from localizer.methods.interface import Estimates
from localizer.preparation.cleaning import Prepared
from localizer.radio.sounder import Sounder

STATUSES = np.array(["ok", "off_map", "no_signal", "no_signal"])  # By 2 × unheard + misfitting.
BASES = np.array(["simulated", "measured"])


@dataclass(frozen=True, eq=False)
class Verdicts:
    """Each is [usable observation]."""

    radius_m: Floats
    status: NDArray[np.str_]
    basis: NDArray[np.str_]


def judge(
    prepared: Prepared, estimates: Estimates, conformal: Conformal, sounder: Sounder, alpha: float
) -> Verdicts:
    seen, heard = prepared.observations, prepared.has_signal
    if estimates.heard is not None:
        heard = heard | estimates.heard
    # With nothing heard, an estimated SNR is only that of the loudest noise.
    snr_db = np.where(heard | prepared.snr_is_given, seen.snr_db, -np.inf)
    synchronized = counts_as_synchronized(seen, sounder)
    aligned = seen.sounder.first_arrival_aligned
    limits = conformal.limits(snr_db, seen.snapshots, synchronized, aligned, alpha)
    return Verdicts(
        radius_m=limits.radius_per_spread * estimates.spread_m,
        status=STATUSES[2 * ~heard + (estimates.misfit > limits.max_misfit)],
        basis=BASES[limits.measured.view(np.uint8)],
    )
