"""A map and its trained methods, ready to locate without a database."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from localizer.arrays import Bools, chunks_of
from localizer.calibration.conformal import Conformal, require_alpha
from localizer.calibration.correction import corrected_estimator, corrected_ports
from localizer.calibration.records import Trained
from localizer.errors import InputError
from localizer.inference.choice import by_preference, choose, serving
from localizer.inference.explanation import Explanation, explain
from localizer.inference.fix import Fix, Fixes
from localizer.inference.verdict import BASES, STATUSES, judge
from localizer.maps.radio_map import RadioMap
from localizer.methods.interface import Estimator
from localizer.parallel import CHUNK, in_threads
from localizer.preparation.cleaning import Prepared, prepare
from localizer.preparation.comb import warn_if_aliased
from localizer.preparation.unusable import why_unusable
from localizer.radio.observations import Observations
from localizer.radio.ports import with_ports_of
from localizer.radio.sounder import Sounder


@dataclass(frozen=True, eq=False)
class Ready:
    """A trained model, set up on its map."""

    trained: Trained
    estimator: Estimator
    conformal: Conformal

    def as_expected(self, observations: Observations) -> Observations:
        """With the ports in the model's order, and the station's hardware errors taken out."""
        carrier_hz = self.estimator.radio_map.carrier_hz
        ordered = with_ports_of(self.trained.sounder, observations, carrier_hz)
        return corrected_ports(ordered, self.trained.calibration.correction)


class Localizer:
    """Locates observations on one map, with the models that were trained for it.

    It is safe to share between threads. A model is set up when it is first used.
    """

    radio_map: RadioMap
    trained: tuple[Trained, ...]  # The preferred one first.

    def __init__(self, radio_map: RadioMap, trained: Sequence[Trained]) -> None:
        self.radio_map = radio_map
        self.trained = by_preference(trained)
        self._ready: dict[Trained, Ready] = {}
        self._lock = threading.Lock()

    def choose(self, sounder: Sounder, method: str | None = None) -> Trained:
        """The model that locates this sounder's observations: without `method`, the best one."""
        return choose(self.trained, sounder.at_carrier(self.radio_map.carrier_hz), method)

    def serving(self, sounder: Sounder) -> list[Trained]:
        """Every model that could locate this sounder's observations, the preferred one first."""
        return serving(self.trained, sounder.at_carrier(self.radio_map.carrier_hz))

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
        return explain(
            ready.estimator, ready.as_expected(observation), _locate(ready, alpha, observation)[0]
        )

    def _set_up(self, observations: Observations, alpha: float, method: str | None) -> Ready:
        require_alpha(alpha)
        return self.set_up(observations.sounder, method)

    def set_up(self, sounder: Sounder, method: str | None = None) -> Ready:
        """The chosen model on its map. Call it early to spare the first fix the wait."""
        trained = self.choose(sounder, method)
        with self._lock:
            if trained not in self._ready:
                estimator = corrected_estimator(self.radio_map, trained)
                warn_if_aliased(estimator.radio_map, trained.sounder)
                conformal = Conformal(trained.calibration.sets, trained.sounder)
                self._ready[trained] = Ready(trained, estimator, conformal)
            return self._ready[trained]


def _require_one(observation: Observations) -> None:
    if len(observation) != 1:
        raise InputError(
            f"This takes one observation and got {len(observation)}. "
            "Pass `observations[i]`, or call `locate_all`."
        )


def _locate(ready: Ready, alpha: float, observations: Observations) -> Fixes:
    prepared = prepare(ready.as_expected(observations))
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


def _usable_columns(ready: Ready, alpha: float, prepared: Prepared) -> dict[str, np.ndarray]:
    estimates = ready.estimator.estimate(prepared.observations)
    return {
        **vars(judge(prepared, estimates, ready.conformal, alpha)),
        "x_m": estimates.xy_m[:, 0],
        "y_m": estimates.xy_m[:, 1],
        "cell": estimates.cell,
        "score": estimates.score,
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
