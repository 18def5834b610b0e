from dataclasses import astuple, replace

import numpy as np
import pytest

from localizer.calibration.records import Correction
from localizer.errors import NotTrainedError
from localizer.methods.interface import Model
from localizer.radio.sounder import Condition, Sounder
from rmstore.errors import ConflictError, DatabaseError, InputError
from rmstore.store.models.model_storage import save_trained
from rmstore.store.models.reference_error import reference_error
from tests.database import execute
from tests.scenes import FEW_CONDITIONS, courtyard
from tests.store.helpers import assert_same, at_once, count


def test_a_trained_method_comes_back_equal(store, trained):
    model = Model(
        settings={"z": 1e22, "a": [1, 2.0, None], "ü": {"deep": True, "tiny": 5e-324}},
        arrays={
            "transposed": np.arange(6, dtype=np.float32).reshape(2, 3).T,
            "scalar": np.array(3),
            "empty": np.zeros((0, 2)),
        },
    )
    odd = np.array([0, 1e-40, np.inf, 0.1], np.float32)
    measured = replace(trained.calibration.sets[0], basis="measured", score=odd, misfit=-odd)
    calibration = replace(
        trained.calibration,
        sets=(replace(measured, error_m=np.ones(4, np.float32)), *trained.calibration.sets),
        correction=Correction(pointing_deg=-2.9, delay_offset_s=3.3e-9),
    )
    given = [trained, replace(trained, sounder=Sounder.csi(), model=model, calibration=calibration)]
    store.ingest(courtyard(), station="yard")
    store.save_trained("yard@1", given)
    assert_same(given, store.trained("yard@1"))


def test_a_newer_model_replaces_only_that_of_its_method_and_sounder(store, add_version, trained):
    ref = add_version()
    wide, narrow = Sounder.csi(), Sounder.csi(bandwidth_hz=75e6, subcarriers=96)
    store.save_trained(ref, [replace(trained, sounder=one) for one in (wide, narrow)])
    store.save_trained(ref, [replace(trained, method="palm")])
    store.save_trained(ref, [replace(trained, sounder=Sounder(delay_count=64))])
    assert [(one.method, one.sounder) for one in store.trained(ref)] == [
        ("likelihood", wide),
        ("likelihood", narrow),
        ("palm", Sounder()),
        ("likelihood", Sounder(delay_count=64)),
    ]


def test_the_error_shown_is_that_of_the_set_nearest_the_reference_condition(store, trained):
    def one_set(scale_m, basis, aligned=True, **condition):
        return replace(
            trained.calibration.sets[0],
            **dict.fromkeys(("score", "error_m", "misfit"), scale_m * np.arange(11, dtype="f4")),
            condition=Condition(**condition),
            first_arrival_aligned=aligned,
            basis=basis,
        )

    simulated = (
        one_set(9, "simulated", synchronized=False),
        one_set(8, "simulated", aligned=False),
        one_set(7, "simulated", snapshots=1),
        one_set(6, "simulated", snr_db=5),
        one_set(1, "simulated"),
    )
    measured = one_set(2, "measured", snr_db=7.6, snapshots=1, synchronized=False)
    given = [
        replace(trained, calibration=replace(trained.calibration, sets=sets))
        for sets in (simulated, (*simulated, measured))
    ]
    store.save_trained(store.ingest(courtyard(), station="yard").ref, given)
    expected = [(5, 9, "15 dB, 4 snapshots"), (10, 18, "8 dB, 1 snapshot, unsynchronized")]
    assert [astuple(reference_error(one)) for one in given] == expected
    shown = "SELECT median_m, p90_m, at_condition FROM models ORDER BY calibration_id"
    assert store.sql(shown).rows == expected


def test_a_task_that_runs_twice_writes_once(store, database_url, trained):
    version = store.ingest(courtyard(), station="yard")
    both = [trained, replace(trained, method="palm")]
    wrote = at_once(*[lambda: save_trained(store.database, version, both, "task")] * 3)
    assert sorted(wrote) == [False, False, True]
    assert count(database_url, "rmstore.calibrations") == 2


def test_models_are_saved_together_or_not_at_all(store, database_url, trained):
    store.ingest(courtyard(), station="yard")
    broken = replace(trained, model=Model(settings={"weight": float("nan")}))
    with pytest.raises(InputError, match="finite JSON"):
        store.save_trained("yard@1", [trained, broken])
    assert count(database_url, "rmstore.models") == 0


@pytest.mark.parametrize(
    "damage",
    [
        "weights = set_bit(weights, 100, 1 - get_bit(weights, 100))",
        "weights = NULL",
        "settings = '{\"other\": 1}'",
        "format_version = format_version + 1",
    ],
)
def test_a_corrupt_model_is_caught_and_training_mends_it(live, database_url, trained, damage):
    execute(database_url, f"UPDATE rmstore.models SET {damage}")
    for use in (live.localizer, live.promote):
        with pytest.raises(DatabaseError, match=r"likelihood model of yard@1 is corrupt.*checksum"):
            use("yard@1")
    live.save_trained("yard@1", [trained])
    assert "corrupt" in live.promote("yard@1").evidence
    assert_same(live.trained("yard"), [trained])


def test_a_model_from_a_newer_release_is_refused(store, trained):
    store.ingest(courtyard(), station="yard")
    store.save_trained("yard@1", [replace(trained, model=Model(format_version=99))])
    with pytest.raises(ConflictError, match="format 99, which a newer rmstore wrote"):
        store.localizer("yard@1")


def test_a_sounder_from_a_newer_release_is_refused_and_training_replaces_it(
    live, database_url, trained
):
    execute(database_url, """UPDATE rmstore.models SET sounder = sounder || '{"lens": 3}'""")
    for use in (live.localizer, live.promote):
        with pytest.raises(ConflictError, match="the fields lens, which a newer rmstore wrote"):
            use("yard@1")
    live.save_trained("yard@1", [trained])
    assert_same(live.trained("yard@1"), [trained])


def test_training_is_repeatable_and_stored(store, trained):
    store.ingest(courtyard(), station="yard")
    store.train("yard@1", method="likelihood", conditions=FEW_CONDITIONS)
    assert_same(store.trained("yard@1"), [trained])


def test_recalibrating_changes_nothing_live_until_promoted(live, observe):
    captures, queries = observe(200, boresight_deg=3), observe(20, seed=1, boresight_deg=3)
    before = live.locate("yard", queries).fixes
    (recalibrated,) = live.calibrate("yard@1", captures)
    assert recalibrated.calibration.correction.pointing_deg == pytest.approx(3, abs=0.7)
    assert_same(live.locate("yard", queries).fixes, before)
    candidate = live.locate("yard@1", queries).fixes
    assert set(candidate.basis) == {"measured"}

    live.promote("yard@1")
    assert_same(live.locate("yard", queries).fixes, candidate)
    live.rollback("yard")
    assert_same(live.locate("yard", queries).fixes, before)

    with pytest.warns(UserWarning, match="rmstore calibrate` again"):
        live.train("yard@1", method="likelihood", conditions=FEW_CONDITIONS)


def test_promoting_past_a_measured_calibration_warns(live, add_version, observe):
    live.calibrate("yard@1", observe(60))
    live.promote("yard@1")
    with pytest.warns(UserWarning, match="calibrated on captures.*rmstore calibrate yard@2"):
        live.promote(add_version(), force=True)


def test_captures_of_an_untrained_sounder_store_nothing(live, database_url, observe):
    with pytest.raises(NotTrainedError, match="not trained for the sounder"):
        live.calibrate("yard@1", [observe(30), observe(30, sounder=Sounder(antennas=8))])
    assert count(database_url, "rmstore.calibrations") == 1
