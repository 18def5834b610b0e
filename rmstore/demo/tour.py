"""Ingest half of the bundled scene, train, promote, and locate receivers of the other half."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from localizer.arrays import Floats
from localizer.calibration.records import Trained
from localizer.calibration.training import simulated_sets, train
from localizer.evaluation.contestant import Contestant
from localizer.evaluation.partition import hold_out
from localizer.evaluation.systems import BASELINE, CLOCKED_BASELINE, SYSTEMS
from localizer.evaluation.trials import Trial
from localizer.inference.fix import Fixes
from localizer.maps.building import build_map
from localizer.maps.radio_map import RadioMap
from localizer.methods.engines import newest_engine
from localizer.methods.interface import Model
from localizer.progress import Progress, silent
from localizer.radio.observations import Observations
from localizer.radio.simulation import simulate
from localizer.radio.sounder import Condition, Sounder
from rmstore.demo.scene import BORESIGHT_DEG, SCENE_FILE, load_scene
from rmstore.store import Store

STATION, SCENE = "demo", "florence-demo"
CONDITION = Condition(snr_db=15, snapshots=4)
# To save time, the demo calibrates a third of the conditions that `rmstore train` does.
_ALIGNED = (
    *(Condition(snr_db=snr_db) for snr_db in (0, 5, 15, 25)),
    Condition(snr_db=10, snapshots=1),
    *(Condition(snr_db=snr_db, synchronized=False) for snr_db in (5, 15)),
)
_UNALIGNED = (
    *(Condition(snr_db=snr_db) for snr_db in (5, 15)),
    *(Condition(snr_db=snr_db, synchronized=False) for snr_db in (5, 15)),
)
QUERIES, ALPHA = 400, 0.1
LOG_QUERY = """\
SELECT version, method, count(*) AS fixes, round(avg(error_m)::numeric, 2) AS mean_error_m,
       round(avg(covered::int), 2) AS coverage
FROM analytics.fixes WHERE station = 'demo' GROUP BY version, method ORDER BY version, method"""


@dataclass(frozen=True, kw_only=True)
class Accuracy:
    method: str
    median_m: float
    p90_m: float
    coverage: float
    median_radius_m: float

    @classmethod
    def of(cls, method: str, error_m: Floats, radius_m: Floats) -> Self:
        return cls(
            method=method,
            median_m=float(np.median(error_m)),
            p90_m=float(np.quantile(error_m, 0.9)),
            coverage=float(np.mean(error_m <= radius_m)),
            median_radius_m=float(np.median(radius_m)),
        )


def halves() -> tuple[RadioMap, RadioMap]:
    """Split the bundled scene like a checkerboard, into the map and the held-out receivers."""
    return hold_out(build_map(load_scene(), boresight_deg=BORESIGHT_DEG))


def observe(held_out: RadioMap, sounder: Sounder) -> Observations:
    rng = np.random.default_rng(0)
    return simulate(held_out, rng.permutation(len(held_out))[:QUERIES], sounder, CONDITION, rng)


class Tour:
    """The demo in steps, so that the first results can be shown before PALM is trained."""

    def __init__(self, store: Store, progress: Progress) -> None:
        """Store the map as the next version of the station `demo`."""
        self._store = store
        self.radio_map, held_out = halves()
        self.observations = observe(held_out, Sounder())
        self.ref = store.ingest(
            self.radio_map.survey(),
            station=STATION,
            scene=SCENE,
            boresight_deg=BORESIGHT_DEG,
            source_name=SCENE_FILE.name,
            note="Every other receiver of the bundled scene",
            progress=progress,
        ).ref

    def release(self, method: str, progress: Progress) -> Fixes:
        """Train one more method, make it live, and locate the held-out receivers with it."""
        self._store.save_trained(self.ref, [_train(self.radio_map, method, progress)])
        # After an earlier demo, the check would refuse this version for not having PALM yet.
        is_replacing = any(
            one.is_live and one.ref != self.ref for one in self._store.versions(STATION)
        )
        note = f"rmstore demo: {method}"
        self._store.promote(self.ref, force=is_replacing, note=note, progress=progress)
        return self._store.locate(STATION, self.observations, method=method, alpha=ALPHA).fixes

    def accuracy(self, fixes: Fixes) -> Accuracy:
        error_m = np.linalg.norm(fixes.xy_m - self.observations.true_xy_m, axis=1)
        return Accuracy.of(fixes.method, error_m, fixes.radius_m)

    def baselines(self) -> list[Accuracy]:
        names = (BASELINE, CLOCKED_BASELINE)
        return [_baseline(self.radio_map, name, self.observations) for name in names]


def _train(radio_map: RadioMap, method: str, progress: Progress) -> Trained:
    """Train for power maps that are aligned on the first arrival, and for those that are not."""
    sounder = Sounder()
    trained = train(radio_map, sounder, method, conditions=_ALIGNED, progress=progress)
    kind = newest_engine(method, sounder).estimator_class()
    cases = [(condition, False) for condition in _UNALIGNED]

    def report(stage: str, done: int, total: int) -> None:
        progress(f"{stage} for unaligned maps", done, total)

    more = simulated_sets(kind, radio_map, sounder, trained.model, cases, 0, report)
    sets = (*trained.calibration.sets, *more)
    return replace(trained, calibration=replace(trained.calibration, sets=sets))


def _baseline(radio_map: RadioMap, name: str, observations: Observations) -> Accuracy:
    """Measure a correlation baseline. It has nothing to fit, so its model is empty."""
    contestant = Contestant(SYSTEMS[name], radio_map, observations.sounder, Model())
    calibration = contestant.calibrate([CONDITION], 0, silent)
    outcome = contestant.answer(Trial(CONDITION, lambda: iter([observations])), calibration, ALPHA)
    return Accuracy.of(name, outcome.error_m, outcome.radius_m)
