"""Ingest half of the bundled scene, train, promote, and locate receivers of the other half."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from localizer.arrays import Floats
from localizer.evaluation.contestant import Contestant
from localizer.evaluation.partition import hold_out
from localizer.evaluation.systems import BASELINE, CLOCKED_BASELINE, SYSTEMS
from localizer.evaluation.trials import Trial
from localizer.inference.fix import Fixes
from localizer.maps.building import build_map
from localizer.maps.radio_map import RadioMap
from localizer.methods.engines import METHODS
from localizer.methods.interface import Model
from localizer.progress import Progress, silent
from localizer.radio.observations import Observations
from localizer.radio.simulation import simulate
from localizer.radio.sounder import Condition, Sounder
from rmstore.demo.scene import BORESIGHT_DEG, SCENE_FILE, load_scene
from rmstore.store import Store

STATION, SCENE = "demo", "florence-demo"
CONDITION = Condition(snr_db=15, snapshots=4)
# A fifth of what `rmstore train` calibrates, to save a minute.
_CALIBRATED = (
    *(Condition(snr_db=snr_db) for snr_db in (0, 5, 15, 25)),
    Condition(snr_db=10, snapshots=1),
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


@dataclass(frozen=True, kw_only=True, eq=False)
class Tour:
    ref: str
    radio_map: RadioMap
    observations: Observations
    fixes: Fixes  # By the method that did better in calibration.
    accuracy: list[Accuracy]


def halves() -> tuple[RadioMap, RadioMap]:
    """The bundled scene as a checkerboard: the map, and the receivers that it never sees."""
    return hold_out(build_map(load_scene(), boresight_deg=BORESIGHT_DEG))


def observe(held_out: RadioMap, sounder: Sounder) -> Observations:
    rng = np.random.default_rng(0)
    return simulate(held_out, rng.permutation(len(held_out))[:QUERIES], sounder, CONDITION, rng)


def run_tour(store: Store, progress: Progress) -> Tour:
    radio_map, held_out = halves()
    version = store.ingest(
        radio_map.survey(),
        station=STATION,
        scene=SCENE,
        boresight_deg=BORESIGHT_DEG,
        source_name=SCENE_FILE.name,
        note="Every other receiver of the bundled scene",
        progress=progress,
    )
    store.train(version.ref, conditions=_CALIBRATED, progress=progress)
    store.promote(version.ref, note="rmstore demo", progress=progress)
    observations = observe(held_out, Sounder())
    accuracy = [_baseline(radio_map, name, observations) for name in (BASELINE, CLOCKED_BASELINE)]
    fixes = {}
    for name in reversed(METHODS):
        fixes[name] = store.locate(STATION, observations, method=name, alpha=ALPHA).fixes
        error_m = np.linalg.norm(fixes[name].xy_m - observations.true_xy_m, axis=1)
        accuracy.append(Accuracy.of(name, error_m, fixes[name].radius_m))
    return Tour(
        ref=version.ref,
        radio_map=radio_map,
        observations=observations,
        fixes=fixes[store.localizer(STATION).choose(observations.sounder).method],
        accuracy=accuracy,
    )


def _baseline(radio_map: RadioMap, name: str, observations: Observations) -> Accuracy:
    """Correlation has nothing to fit, so its model is empty."""
    contestant = Contestant(SYSTEMS[name], radio_map, observations.sounder, Model())
    calibration = contestant.calibrate([CONDITION], 0, silent)
    outcome = contestant.answer(Trial(CONDITION, lambda: iter([observations])), calibration, ALPHA)
    return Accuracy.of(name, outcome.error_m, outcome.radius_m)
