from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from localizer import SceneCaptures, Sounder
from localizer.calibration.labelled import was_learned_from
from localizer.learning import learn as numerics
from rmstore.formats import read_survey, write_observations
from tests.drive_test import drive, traced


@pytest.fixture
def yard(store, traced_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store.ingest(traced(), station="yard")
    store.save_trained("yard@1", [traced_model])
    store.promote("yard@1")
    write_observations("drive.npz", drive(280))
    return store


def test_a_learned_version_is_an_ordinary_one(yard, cli, learning):
    result = cli("learn", "yard@1", "drive.npz", "--note", "March", "--format", "csv")
    assert "Learning helped" in result.stderr
    before, after = (line.split(",") for line in result.stdout.splitlines()[1:])
    assert (before[:2], after[:2]) == (["yard@1", "calibrated"], ["yard@2", "learned"])
    assert float(after[3]) == pytest.approx(np.median(learning.after_m), rel=0.05)

    listed = cli.rows("versions", "yard")[1]
    assert (listed["parent_version"], listed["source_name"]) == ("1", "drive.npz")
    assert listed["note"] == "Learned from version 1. March"
    (row,) = yard.sql("SELECT * FROM learned_versions").records()
    assert row["before_median_m"] == pytest.approx(float(before[3]), rel=1e-3)
    assert row["held_out"] == int(after[2])
    stored = yard.radio_map("yard@2")
    np.testing.assert_array_equal(stored.learned.xy_m, learning.radio_map.learned.xy_m)
    assert stored.learned.trust.mean() == pytest.approx(
        learning.radio_map.learned.trust.mean(), rel=0.05
    )

    (counts,) = cli.rows("diff", "yard@1", "yard@2", "--plot", "diff.png")
    assert (counts["gained"], counts["lost"]) == ("0", "0")
    assert min(int(counts["changed"]), int(counts["unchanged"])) > 100
    assert Image.open("diff.png").size[0] > 500
    difference = yard.diff("yard@1", "yard@2")
    is_visited = difference.shared_xy_m[:, 0] < 40
    assert np.median(difference.path_shift_s[is_visited]) > 1e-9
    assert not difference.path_shift_s[difference.shared_xy_m[:, 0] > 56].any()
    assert np.median(difference.trust[is_visited]) > 0.7
    cli("plot", "yard@2", "-o", "map.png")
    cli("export", "yard@2", "rays.csv")
    assert len(read_survey("rays.csv").survey.rays.delay_s) == len(stored.rays.delay_s)
    assert "Turn yard@1 instead" in cli.refusal("reorient", "yard@2", "--boresight-deg", 5)

    assert "held out of learning" in cli("promote", "yard@2").stdout
    assert yard.locate("yard", drive(3, seed=1)).fixes[0].basis == "measured"
    assert yard.rollback("yard").version == 1
    yard.prune("yard@2")
    assert yard.sql("SELECT version FROM learned_versions").records() == [{"version": 2}]


def test_learning_that_did_harm_says_so_and_is_not_promoted(
    yard, cli, learning, trained, monkeypatch
):
    harmful = replace(learning, before_m=learning.after_m, after_m=learning.before_m)
    monkeypatch.setattr(numerics, "learn", lambda *_, **__: harmful)
    yard.save_trained("yard@1", [trained])
    assert "Learning did not help" in cli("learn", "yard@1", "drive.npz").stderr
    assert {one.sounder.kind for one in yard.trained("yard@2")} == {"csi", "power"}
    assert "clearly worse" in cli.refusal("promote", "yard@2")


def test_it_learns_from_the_log_and_is_not_judged_on_what_it_learned(
    yard, cli, learning, trained, observe, monkeypatch
):
    assert "no kept CSI" in cli.refusal("learn", "yard@1", "--from-log")
    captures, given = drive(280), []
    yard.locate("yard", captures[:270], keep_observations=True)
    yard.locate("yard", captures[:5], keep_observations=True)
    yard.locate("yard", drive(5, seed=1))
    with pytest.warns(UserWarning, match="not calibrated"):
        yard.fuse(SceneCaptures(by_station={"yard": captures[270:]}), keep_observations=True)
    yard.save_trained("yard@1", [trained])
    yard.locate("yard@1", observe(2, sounder=Sounder()), keep_observations=True)
    monkeypatch.setattr(
        numerics, "learn", lambda _, __, batches, **___: given.extend(batches) or learning
    )
    assert "Left out 2 logged" in cli("learn", "yard@1", "--from-log", "--since", "1h").stderr
    xy_m = np.concatenate([one.true_xy_m for one in given])
    np.testing.assert_array_equal(np.sort(xy_m, axis=0), np.sort(captures.true_xy_m, axis=0))
    assert "no kept CSI" in cli.refusal("learn", "yard@1", "--from-log", "--until", "1h")
    fresh = np.count_nonzero(~was_learned_from(learning.radio_map, xy_m))
    assert f"on {fresh} logged observations" in yard.promote("yard@2").evidence


def test_refusals_store_nothing(yard, cli, observe):
    write_observations("power.npz", observe(60))
    write_observations("few.npz", drive(20))
    assert "either" in cli.refusal("learn", "yard@1")
    assert "either" in cli.refusal("learn", "yard@1", "drive.npz", "--from-log")
    assert "rmstore train" in cli.refusal("learn", "yard@1", "power.npz")
    assert "at least 40" in cli.refusal("learn", "yard@1", "few.npz")
    assert "0.001 to 10 m" in cli.refusal("learn", "yard@1", "drive.npz", "--position-sigma-m", -1)
    assert len(yard.versions()) == 1
