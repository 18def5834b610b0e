"""The error that people are shown for a model: its median and p90 under one named condition."""

from dataclasses import dataclass

import numpy as np

from localizer.calibration.records import CalibrationSet, Trained

_SNR_DB, _SNAPSHOTS = 15, 4
_GOOD_CLOCK_NS = 20  # A worse clock is named in the condition.


@dataclass(frozen=True, kw_only=True)
class ErrorSummary:
    """The same three figures as in the view analytics.models."""

    median_m: float
    p90_m: float
    at_condition: str  # Such as "15 dB, 4 snapshots".


def reference_error(trained: Trained) -> ErrorSummary:
    """Summarize the calibration set with the best clock that is nearest to 15 dB and 4 snapshots.

    Only sets of the calibration's own basis count, so that a model which was calibrated on
    captures shows a measured error. The view analytics.models follows the same rule.
    """

    def distance(one: CalibrationSet) -> tuple[bool, bool, float, float, int]:
        return (
            not one.condition.synchronized,
            one.first_arrival_aligned != trained.sounder.first_arrival_aligned,
            one.condition.clock_sigma_s or trained.sounder.clock_sigma_s,
            abs(one.condition.snr_db - _SNR_DB),
            abs(one.condition.snapshots - _SNAPSHOTS),
        )

    calibration = trained.calibration
    chosen = min((one for one in calibration.sets if one.basis == calibration.basis), key=distance)
    median_m, p90_m = np.quantile(chosen.error_m, [0.5, 0.9]).tolist()
    condition = chosen.condition
    snapshots = f"{condition.snapshots} snapshot{'' if condition.snapshots == 1 else 's'}"
    clock_ns = (condition.clock_sigma_s or trained.sounder.clock_sigma_s) * 1e9
    clock = f", clock {round(clock_ns)} ns" if clock_ns > _GOOD_CLOCK_NS else ""
    if not condition.synchronized:
        clock = ", unsynchronized"
    return ErrorSummary(
        median_m=median_m,
        p90_m=p90_m,
        at_condition=f"{round(condition.snr_db)} dB, {snapshots}{clock}",
    )
