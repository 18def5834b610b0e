"""Split-conformal quantiles, looked up by operating condition."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from localizer.arrays import Bools, Floats
from localizer.calibration.records import CalibrationSet
from localizer.errors import InputError
from localizer.radio.observations import Observations
from localizer.radio.sounder import Sounder

OFF_MAP_RATE = 0.02  # The share of sound fixes that may be called `off_map`.
MEASURED_REACH_DB = 5.0  # A measured set speaks for SNRs this close to its own.
_TIE = 1e-4  # A misfit equal to its limit must stay within it, however either was rounded.
_SNR_DB = np.arange(-10.0, 45.0, 0.25)


def conformal_quantile(scores: Floats, alpha: float) -> float:
    """The ⌈(1 − α)(n + 1)⌉-th smallest of n scores; infinite when there are too few."""
    rank = max(1, math.ceil((1 - alpha) * (len(scores) + 1) - 1e-9))
    return float(np.partition(scores, rank - 1)[rank - 1]) if rank <= len(scores) else math.inf


def require_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise InputError(f"alpha is {alpha}. Give a share between 0 and 1, such as 0.1.")


def counts_as_synchronized(observations: Observations, sounder: Sounder) -> Bools:
    """[observation]. A clock much worse than the trained one earns the unsynchronized radius."""
    sound_clock = observations.clock_sigma_s <= 2 * sounder.clock_sigma_s + 1e-9
    return ~np.isnan(observations.trigger_s) & sound_clock


@dataclass(frozen=True, eq=False)
class Limits:
    """Each is [observation]."""

    radius_per_spread: Floats
    max_misfit: Floats
    measured: Bools


class Conformal:
    """Answers any alpha from calibration sets.

    A measured set answers for its own condition. Elsewhere the simulated sets are interpolated
    over SNR and snapshots, and the result is never tighter than the nearest measured set's:
    simulation does not know how wrong the map is.
    """

    def __init__(self, sets: Sequence[CalibrationSet]) -> None:
        self._sets = sorted(sets, key=lambda one: one.condition)
        self._table = lru_cache(maxsize=256)(self._tabulate)

    def limits(
        self, snr_db: Floats, snapshots: int, synchronized: Bools, aligned: bool, alpha: float
    ) -> Limits:
        column = _SNR_DB[1:].searchsorted(snr_db, "right")
        table = self._table(snapshots, aligned, alpha)
        found = table[synchronized.view(np.uint8), column]
        return Limits(found[:, 0], found[:, 1], found[:, 2] > 0)

    def _tabulate(self, snapshots: int, aligned: bool, alpha: float) -> Floats:
        """[synchronized, SNR, radius per spread | max misfit | measured]"""
        table = np.zeros((2, len(_SNR_DB), 3))
        for synchronized in (False, True):
            curve = partial(self._curve, snapshots, synchronized, aligned)
            radius, measured = curve(lambda one: conformal_quantile(one.score, alpha))
            misfit, _ = curve(lambda one: conformal_quantile(one.misfit, OFF_MAP_RATE))
            table[int(synchronized)] = np.column_stack([radius, misfit + _TIE, measured])
        return table

    def _curve(
        self,
        snapshots: int,
        synchronized: bool,
        aligned: bool,
        quantile: Callable[[CalibrationSet], float],
    ) -> tuple[Floats, Bools]:
        """[SNR] twice: the quantile, and whether a measured set gave it."""

        def same_timing(one: CalibrationSet) -> bool:
            same_clock = one.condition.synchronized == synchronized
            return same_clock and one.first_arrival_aligned == aligned

        simulated = [one for one in self._sets if one.basis == "simulated" and same_timing(one)]
        curve = _interpolated(simulated, snapshots, quantile)
        measured = [one for one in self._sets if one.basis == "measured"]
        own = [one for one in measured if same_timing(one) and one.condition.snapshots == snapshots]
        if not measured:
            return curve, np.zeros(len(_SNR_DB), bool)
        rivals = own or measured
        # Entry i stands for the SNRs up to the next entry, so that bins split where sets did.
        away_db = abs(_SNR_DB[:, None] + 0.125 - [one.condition.snr_db for one in rivals])
        nearest = np.array([quantile(one) for one in rivals])[away_db.argmin(axis=1)]
        covered = (away_db.min(axis=1) <= MEASURED_REACH_DB) & bool(own)
        return np.where(covered, nearest, np.maximum(curve, nearest)), covered


def _interpolated(
    sets: Sequence[CalibrationSet], snapshots: int, quantile: Callable[[CalibrationSet], float]
) -> Floats:
    """[SNR]. asinh is a logarithm that also takes the zeros and negatives of a misfit."""
    values = np.arcsinh(100 * np.array([quantile(one) for one in sets]))
    if not len(sets) or np.isinf(values).any():
        return np.full(len(_SNR_DB), np.inf)
    snr_db = np.array([one.condition.snr_db for one in sets])
    counts = np.array([one.condition.snapshots for one in sets])
    known = np.unique(counts)
    by_count = [np.interp(_SNR_DB, snr_db[counts == n], values[counts == n]) for n in known]
    weights = [np.interp(np.log(snapshots), np.log(known), unit) for unit in np.eye(len(known))]
    return np.sinh(np.dot(weights, by_count)) / 100
