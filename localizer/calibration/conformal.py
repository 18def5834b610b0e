"""Split-conformal quantiles, looked up by operating condition."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from localizer.arrays import Bools, Floats
from localizer.calibration.records import CalibrationSet
from localizer.errors import InputError
from localizer.methods.interface import Estimates
from localizer.preparation.cleaning import Prepared
from localizer.radio.observations import Observations
from localizer.radio.sounder import Condition, Sounder

OFF_MAP_RATE = 0.02  # The share of good fixes that may be called `off_map`.
MEASURED_REACH_DB = 5.0  # A measured set answers for SNRs this close to its own.
_TIE = 1e-4  # A misfit equal to its limit must stay within it, however either was rounded.
_SNR_DB = np.arange(-10.0, 60.0, 0.25)


def conformal_quantile(scores: Floats, alpha: float) -> float:
    """The ⌈(1 − α)(n + 1)⌉-th smallest of n scores; infinite when there are too few."""
    rank = max(1, math.ceil((1 - alpha) * (len(scores) + 1) - 1e-9))
    return float(np.partition(scores, rank - 1)[rank - 1]) if rank <= len(scores) else math.inf


def require_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise InputError(f"alpha is {alpha}. Give a share between 0 and 1, such as 0.1.")


def clock_classes(observations: Observations, calibrated_sigmas_s: Sequence[float]) -> Floats:
    """[observation]: the calibrated clock whose radius each one gets. Infinite: unsynchronized.

    That is the best calibrated clock that is not much better than the observation's own.
    """
    fitting_s = [one for one in calibrated_sigmas_s if observations.clock_sigma_s <= 2 * one + 1e-9]
    return np.where(np.isnan(observations.trigger_s), np.inf, min(fitting_s, default=np.inf))


def heard_and_snr_db(prepared: Prepared, estimates: Estimates) -> tuple[Bools, Floats]:
    """[observation] twice: whether it holds a signal, and its SNR as given or estimated."""
    heard, snr_db = prepared.has_signal, prepared.observations.snr_db
    if estimates.heard is not None:
        heard = heard | estimates.heard
    if estimates.snr_db is not None:
        snr_db = np.where(prepared.snr_is_given, snr_db, estimates.snr_db)
    return heard, snr_db


def radius_snr_db(prepared: Prepared, heard: Bools, snr_db: Floats) -> Floats:
    """With nothing heard, an estimated SNR is only that of the loudest noise, so it is dropped."""
    return np.where(heard | prepared.snr_is_given, snr_db, _SNR_DB[0])


def clock_class_of(condition: Condition, sounder: Sounder) -> float:
    """The standard deviation of the condition's clock in seconds. Infinite: unsynchronized."""
    return condition.clock_sigma_s or sounder.clock_sigma_s if condition.synchronized else math.inf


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

    def __init__(self, sets: Sequence[CalibrationSet], sounder: Sounder) -> None:
        self._sets = sorted(sets, key=lambda one: one.condition)
        self._sounder = sounder
        sigmas_s = {clock_class_of(one.condition, sounder) for one in sets} - {math.inf}
        self.clock_sigmas_s = sorted(sigmas_s) or [sounder.clock_sigma_s]
        self._classes_s = np.array([*self.clock_sigmas_s, math.inf])
        self._table = lru_cache(maxsize=256)(self._tabulate)

    def limits(
        self, snr_db: Floats, snapshots: int, clock_class_s: Floats, aligned: bool, alpha: float
    ) -> Limits:
        """`clock_class_s` [observation] comes from `clock_classes`."""
        table = self._table(snapshots, aligned, alpha)
        found = table[
            self._classes_s.searchsorted(clock_class_s), _SNR_DB[1:].searchsorted(snr_db, "right")
        ]
        return Limits(found[:, 0], found[:, 1], found[:, 2] > 0)

    def covers(self, clock_class_s: float, aligned: bool) -> bool:
        """Whether any set was made with this clock and alignment."""
        return any(self._has_timing(one, clock_class_s, aligned) for one in self._sets)

    def _has_timing(self, one: CalibrationSet, clock_class_s: float, aligned: bool) -> bool:
        same_clock = clock_class_of(one.condition, self._sounder) == clock_class_s
        return same_clock and one.first_arrival_aligned == aligned

    def _tabulate(self, snapshots: int, aligned: bool, alpha: float) -> Floats:
        """[clock class, SNR, radius per spread | max misfit | measured]"""
        table = np.zeros((len(self._classes_s), len(_SNR_DB), 3))
        for row, clock_class_s in enumerate(self._classes_s):
            curve = partial(self._curve, snapshots, clock_class_s, aligned)
            radius, measured = curve(lambda one: conformal_quantile(one.score, alpha))
            misfit, _ = curve(lambda one: conformal_quantile(one.misfit, OFF_MAP_RATE))
            table[row] = np.column_stack([radius, misfit + _TIE, measured])
        return table

    def _curve(
        self,
        snapshots: int,
        clock_class_s: float,
        aligned: bool,
        quantile: Callable[[CalibrationSet], float],
    ) -> tuple[Floats, Bools]:
        """The quantile at each SNR, and whether a measured set gave it."""
        alike = [one for one in self._sets if self._has_timing(one, clock_class_s, aligned)]
        simulated = [one for one in alike if one.basis == "simulated"]
        curve = _interpolated(simulated, snapshots, quantile)
        measured = [one for one in self._sets if one.basis == "measured"]
        own = [one for one in measured if one in alike and one.condition.snapshots == snapshots]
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
    """[SNR]: the sets' quantiles, interpolated over SNR and snapshots on a logarithmic scale."""
    # asinh acts as a logarithm, and also takes the zeros and negative values of a misfit.
    values = np.arcsinh(100 * np.array([quantile(one) for one in sets]))
    if not len(sets) or np.isinf(values).any():
        return np.full(len(_SNR_DB), np.inf)
    snr_db = np.array([one.condition.snr_db for one in sets])
    counts = np.array([one.condition.snapshots for one in sets])
    known = np.unique(counts)
    by_count = [np.interp(_SNR_DB, snr_db[counts == n], values[counts == n]) for n in known]
    weights = [np.interp(np.log(snapshots), np.log(known), unit) for unit in np.eye(len(known))]
    return np.sinh(np.dot(weights, by_count)) / 100
