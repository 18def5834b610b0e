"""Models that a release trained give the fixes that it gave. scripts/record_fixes.py adds more."""

from functools import cache
from pathlib import Path

import pytest

from localizer import Localizer
from tests.release import recordings

RECORDINGS = sorted(Path(__file__).with_name("fixes").glob("*.npz"))
courtyard_map = cache(recordings.courtyard_map)


def test_every_kind_of_observation_is_recorded_for_the_first_engines():
    kinds = ("power", "csi", "long-comb")
    expected = {f"{method}-1-{kind}" for method in ("likelihood", "palm") for kind in kinds}
    assert expected <= {path.stem for path in RECORDINGS}


@pytest.mark.parametrize("path", RECORDINGS, ids=lambda path: path.stem)
def test_a_stored_model_gives_its_recorded_fixes(path):
    trained, batches = recordings.read(path)
    assert batches
    localizer_of = cache(lambda shape: Localizer(courtyard_map(shape), [trained]))
    for batch in batches:
        fixes, recorded = localizer_of(batch.courtyard).locate_all(batch.observations), batch.fixes
        # Processors round differently, so the last digits may move.
        for name in ("x_m", "y_m", "snr_db"):
            assert getattr(fixes, name) == pytest.approx(recorded[name], abs=0.01), batch.name
        assert fixes.radius_m == pytest.approx(recorded["radius_m"], rel=0.01), batch.name
        for name in ("status", "basis"):
            assert getattr(fixes, name).tolist() == recorded[name].tolist(), batch.name
