"""A map and its trained methods, ready to locate without a database."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from localizer.arrays import Bools, chunks_of
from localizer.calibration.conformal import Conformal, require_alpha
from localizer.calibration.correction import corrected
from localizer.calibration.records import Trained
from localizer.errors import InputError, NotTrainedError
from localizer.inference.explanation import Explanation, explain
from localizer.inference.fix import Fix, Fixes
from localizer.inference.verdict import BASES, STATUSES, judge
from localizer.maps.radio_map import RadioMap
from localizer.methods.engines import engine_of, require_method
from localizer.methods.interface import Estimator
from localizer.parallel import CHUNK, in_threads
from localizer.preparation.cleaning import Prepared, prepare
from localizer.preparation.comb import warn_if_aliased
from localizer.preparation.unusable import why_unusable
from localizer.radio.observations import Observations
from localizer.radio.sounder import Sounder


@dataclass(frozen=True, eq=False)
class _Ready:
    trained: Trained
    estimator: Estimator
    conformal: Conformal


class Localizer:
    """Safe to share between threads. A method is set up when it is first asked for."""

    radio_map: RadioMap
    trained: tuple[Trained, ...]  # The preferred one first.

    def __init__(self, radio_map: RadioMap, trained: Sequence[Trained]) -> None:
        self.radio_map = radio_map
        self.trained = tuple(sorted(trained, key=_preference))
        self._ready: dict[Trained, _Ready] = {}
        self._lock = threading.Lock()

    def choose(self, sounder: Sounder, method: str | None = None) -> Trained:
        """Without `method`, whichever did better in calibration."""
        if method is not None:
            require_method(method)
        fitting = [
            one
            for one in self.trained
            if method in (None, one.method) and one.sounder.matches(sounder)
        ]
        if not fitting:
            known = "; ".join(f"{one.method} for {one.sounder}" for one in self.trained)
            raise NotTrainedError(
                f"This map is not trained{f' with {method}' if method else ''} for the sounder "
                f"{sounder}. It has {known or 'no model'}. Train it for this sounder."
            )
        return min(
            fitting,
            key=lambda one: round(abs(one.sounder.bandwidth_hz / sounder.bandwidth_hz - 1), 2),
        )

    def locate(
        self, observation: Observations, *, alpha: float = 0.1, method: str | None = None
    ) -> Fix:
        """The fix of a batch of one, such as `observations[0]`."""
        _require_one(observation)
        return _locate(self._set_up(observation, alpha, method), alpha, observation)[0]

    def locate_all(
        self,
        observations: Observations,
        *,
        alpha: float = 0.1,
        method: str | None = None,
        threads: int | None = None,
    ) -> Fixes:
        """One fix per observation, in order. An unusable one gives an `invalid` fix."""
        work = partial(_locate, self._set_up(observations, alpha, method), alpha)
        chunks = chunks_of(observations, CHUNK) or [observations]
        return Fixes.concatenate(list(in_threads(work, chunks, threads)))

    def explain(
        self, observation: Observations, *, alpha: float = 0.1, method: str | None = None
    ) -> Explanation:
        """A fix with what it rests on: the observation, the prediction and the posterior."""
        _require_one(observation)
        ready = self._set_up(observation, alpha, method)
        return explain(ready.estimator, observation, _locate(ready, alpha, observation)[0])

    def _set_up(self, observations: Observations, alpha: float, method: str | None) -> _Ready:
        require_alpha(alpha)
        trained = self.choose(observations.sounder, method)
        with self._lock:
            if trained not in self._ready:
                seen_map = corrected(self.radio_map, trained.calibration.correction)
                warn_if_aliased(seen_map, trained.sounder)
                kind = engine_of(trained.method, trained.model.format_version).estimator_class()
                self._ready[trained] = _Ready(
                    trained,
                    kind(seen_map, trained.sounder, trained.model),
                    Conformal(trained.calibration.sets),
                )
            return self._ready[trained]


def _preference(trained: Trained) -> tuple[bool, float]:
    """Measured errors and simulated ones cannot be compared, and the measured ones count."""
    return trained.calibration.basis != "measured", trained.calibration.typical_error_m


def _require_one(observation: Observations) -> None:
    if len(observation) != 1:
        raise InputError(
            f"This takes one observation and got {len(observation)}. "
            "Pass `observations[i]`, or call `locate_all`."
        )


def _locate(ready: _Ready, alpha: float, observations: Observations) -> Fixes:
    prepared = prepare(observations)
    columns = _usable_columns(ready, alpha, prepared) if len(prepared.observations) else {}
    if len(prepared.observations) < len(observations) or not columns:
        columns = _with_invalid(columns, prepared.usable)
        for row in np.flatnonzero(~prepared.usable):
            columns["reason"][row] = why_unusable(observations[int(row)])
    return Fixes(
        reason=tuple(columns.pop("reason", ())),
        method=ready.trained.method,
        alpha=alpha,
        snapshots=np.full(len(observations), observations.snapshots),
        synchronized=~np.isnan(observations.trigger_s),
        **columns,
    )


def _usable_columns(ready: _Ready, alpha: float, prepared: Prepared) -> dict[str, np.ndarray]:
    estimates = ready.estimator.estimate(prepared.observations)
    return {
        **vars(judge(prepared, estimates, ready.conformal, ready.trained.sounder, alpha)),
        "x_m": estimates.xy_m[:, 0],
        "y_m": estimates.xy_m[:, 1],
        "cell": estimates.cell,
        "score": estimates.score,
        "snr_db": prepared.observations.snr_db,
    }


def _with_invalid(found: dict[str, np.ndarray], usable: Bools) -> dict[str, np.ndarray]:
    count = len(usable)
    columns: dict[str, np.ndarray] = {
        **{name: np.full(count, np.nan) for name in ("x_m", "y_m", "radius_m", "score", "snr_db")},
        "status": np.full(count, "invalid", STATUSES.dtype),
        "basis": np.full(count, "simulated", BASES.dtype),
        "cell": np.full(count, -1),
        "reason": np.full(count, "", object),
    }
    for name, values in found.items():
        columns[name][usable] = values
    return columns
