"""Records a small filled database of today's schema, which every later release must still open.

    python -m scripts.record_database

It is a backup, named after the schema's revision. Its log keeps each observation with its fix, and
the tests locate them again.
"""

import os
from datetime import UTC, datetime
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.scratch import scratch_store
from localizer.maps.building import build_map
from localizer.methods.engines import METHODS
from localizer.radio.observations import Observations
from localizer.radio.simulation import Channels, render
from localizer.radio.sounder import Condition, Sounder
from localizer.scenes.calibration.walks import draw_routes, simulate_routes
from rmstore.db import schema
from rmstore.db.backup import backup
from rmstore.store import Georeference, Store
from rmstore.store.log.entries import Idempotency, locate_entry
from tests.scenes import FEW_CONDITIONS, courtyard

FOLDER = Path(__file__).resolve().parents[1] / "tests" / "store" / "released"
_CSI = Sounder.csi(antennas=8, subcarriers=64)


def main() -> None:
    os.environ["LOGNAME"] = "operator"  # Keeps the developer's account out of the file.
    path = FOLDER / f"{schema.REVISION}.zip"
    with scratch_store() as (store, _):
        _release(store)
        _log(store)
        _scene(store)
        _learn(store)
        counts = backup(store.database, path)
    print(f"Wrote {path}: {path.stat().st_size:,} bytes, with {counts}")


def _release(store: Store) -> None:
    """Ingest, train and promote. In the end yard@3 is pruned, and yard@2 is live again."""
    for shift_m in (1.0, 0.0, 0.5):
        survey = courtyard(12, 10, wall_shift_m=shift_m)
        ref = store.ingest(survey, station="yard", scene="Zürich", note="100% 'traced'").ref
        store.train(
            ref, method=None if ref == "yard@2" else "likelihood", conditions=FEW_CONDITIONS
        )
        if ref == "yard@2":
            store.train(ref, _CSI, method="likelihood", conditions=FEW_CONDITIONS)
            store.calibrate(ref, _observe(150, _CSI, Condition(), seed=0))
        store.promote(ref, force=True)
    store.locate("yard", _observe(2, Sounder(), Condition(), seed=1))
    store.rollback("yard", note="recorded")
    store.prune("yard@3")
    store.georeference("Zürich", Georeference(origin_latitude_deg=47.37, origin_longitude_deg=8.54))
    store.evaluate("yard@1", methods=["likelihood"], conditions=[Condition()], queries=30)


def _log(store: Store) -> None:
    cases = [(Sounder(), method) for method in METHODS] + [(_CSI, "likelihood")]
    for seed, ((sounder, method), condition) in enumerate(product(cases, FEW_CONDITIONS), start=2):
        entry = locate_entry(
            store.load("yard"),
            _observe(4, sounder, condition, seed),
            method=method,
            device="phone",
            captured_at=datetime(2025, 1, 1, tzinfo=UTC),
            keep_observations=True,
            idempotency=Idempotency(key=f"request {seed}", request_sha256="0" * 64),
        )
        store.log.append([entry])
    store.replay("yard@2")
    store.create_token("retired", ["locate", "read"])
    store.revoke_token("retired")


def _scene(store: Store) -> None:
    """Calibrate the scene, and fuse and track the start of a walk. Its belief stays stored."""
    store.train_scene("Zürich", note="recorded")
    radio_map, rng = store.load("yard").radio_map, np.random.default_rng(0)
    walk = simulate_routes({"yard": (radio_map, _CSI)}, draw_routes(radio_map, 1, 4, rng), rng)
    store.fuse(walk[:1])
    store.track(walk, live=True, keep_observations=True)
    store.replay_scene("Zürich")


def _learn(store: Store) -> None:
    """A second station, whose live version was learned. Its fixes are kept like the first one's."""
    store.ingest(courtyard(12, 10, wall_shift_m=1.0), station="gate", scene="Zürich")
    store.train("gate@1", _CSI, method="likelihood", conditions=FEW_CONDITIONS)
    version, _ = store.learn("gate@1", _observe(120, _CSI, Condition(snr_db=25), seed=20))
    store.promote(version.ref)
    store.locate("gate", _observe(4, _CSI, Condition(snr_db=25), seed=21), keep_observations=True)


def _observe(count: int, sounder: Sounder, condition: Condition, seed: int) -> Observations:
    """Simulate observations between the cells. The array that records CSI is turned by 2°."""
    rng = np.random.default_rng(seed)
    world = courtyard(xy_m=rng.uniform((21, -4), (30, 3), (count, 2)))
    channels = Channels.of(build_map(world, boresight_deg=2.0 if sounder == _CSI else 0.0))
    return render(channels, sounder, condition, rng)


if __name__ == "__main__":
    main()
