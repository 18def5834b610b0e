"""A store with three live stations in one scene."""

from dataclasses import replace

import numpy as np
import pytest

from rmstore.store.scenes.calibrations import save_calibration


def add_station(store, yard, stations, name):
    """Ingests, trains and promotes the station's next version."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tests.yard.build_map", lambda survey, **options: (survey, options))
        survey, options = yard.radio_map(name)
    survey = replace(
        survey, position_m=survey.position_m + np.array([0, 0, 1e-3 * len(store.versions())])
    )
    ref = store.ingest(survey, station=name, scene="yard", **options).ref
    store.save_trained(ref, list(stations[name].trained))
    store.promote(ref, force=True)


@pytest.fixture
def network(store, yard, stations, scene):
    for name in yard.PLACES:
        add_station(store, yard, stations, name)
    made_for = store.snapshot("yard").values()
    save_calibration(store.database, scene.calibration, made_for, "train", "")
    return store
