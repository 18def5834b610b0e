"""`train --all` and `replay` without a scheduler."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

import rmstore
from localizer.radio.sounder import Sounder
from rmstore.errors import DatabaseError
from rmstore.store.jobs import fleet, replays
from tests.database import execute
from tests.db.test_roles import account
from tests.scenes import FEW_CONDITIONS, courtyard
from tests.store.helpers import assert_same, at_once, backdate, count

QUICKLY = {"method": "likelihood", "conditions": FEW_CONDITIONS}
REPLAYED = "SELECT x_m, y_m, radius_m, status FROM replayed_fixes ORDER BY fix_id"


def outcomes(trainings):
    return [(f"{one.station}@{one.version}", one.outcome) for one in trainings]


@pytest.fixture
def candidate(live, add_version, monkeypatch):
    monkeypatch.setattr(replays, "TASK_FIXES", 4)
    return add_version(courtyard(wall_shift_m=0.5))


def test_train_all_trains_just_what_lacks_a_model(live, trained, cli):
    live.ingest(courtyard(), station="yard")
    live.prune(live.ingest(courtyard(), station="yard").ref)
    other = live.ingest(courtyard(4, 3), station="other").ref
    live.save_trained(other, [replace(trained, sounder=Sounder(antennas=8))])
    assert outcomes(live.train_all(**QUICKLY)) == [("other@1", "trained"), ("yard@2", "trained")]
    assert_same(live.trained("yard@2"), [trained])
    assert live.version("yard").version == 1
    assert "No version lacks" in cli("train", "--all", "--method", "likelihood").stderr
    for words in ((), ("yard@1", "--all"), ("yard@1", "--scheduler", "unused")):
        assert "either" in cli.refusal("train", *words)


def test_racing_runs_write_each_model_once(store, database_url):
    store.ingest(courtyard(4, 3), station="yard")
    runs = at_once(*[lambda: store.train_all(**QUICKLY)] * 2)
    assert sorted(one.outcome for run in runs for one in run) in (
        ["skipped", "trained"],
        ["trained"],
    )
    assert count(database_url, "rmstore.models") == 1


def test_a_failure_spares_the_others_and_a_rerun_resumes(store, monkeypatch):
    def full_disk(database, version, *others):
        if version.ref == "a@1":
            raise DatabaseError("No space.")
        return save(database, version, *others)

    for station in "ab":
        store.ingest(courtyard(4, 3), station=station)
    save = fleet.save_trained
    with monkeypatch.context() as patch:
        patch.setattr(fleet, "save_trained", full_disk)
        first = store.train_all(**QUICKLY)
    assert (outcomes(first), first[0].error) == (
        [("a@1", "failed"), ("b@1", "trained")],
        "No space.",
    )
    assert outcomes(store.train_all(**QUICKLY)) == [("a@1", "trained")]


def test_a_replay_gives_that_version_s_fixes_and_leaves_the_log(
    live, candidate, observe, database_url
):
    batches = {0.1: observe(6), 0.3: observe(5, seed=1)}
    batches[0.1].power[2] = np.nan
    live.locate("yard", observe(2))
    for alpha, observations in batches.items():
        live.locate("yard", observations, alpha=alpha, keep_observations=True)
    whole_log = "SELECT xmin::text, * FROM rmstore.fixes ORDER BY fix_id"
    before = execute(database_url, whole_log)
    with account(database_url, "rmstore_operator") as url, rmstore.connect(url) as operator:
        done = operator.replay(candidate)
    assert execute(database_url, whole_log) == before

    localizer = live.localizer(candidate)
    expected = [f for alpha, one in batches.items() for f in localizer.locate_all(one, alpha=alpha)]
    assert live.sql(REPLAYED).rows == [
        (None, None, None, f.status)
        if f.status == "invalid"
        else (f.x_m, f.y_m, f.radius_m, f.status)
        for f in expected
    ]
    true_xy_m = np.concatenate([one.true_xy_m for one in batches.values()])
    error_m = np.linalg.norm([(f.x_m, f.y_m) for f in expected] - true_xy_m, axis=1)
    logged = live.sql("SELECT error_m FROM fixes WHERE has_observation AND status <> 'invalid'")
    (summary,) = done.comparison.records()
    counts = [summary[name] for name in ("version", "original_version", "fixes", "labelled")]
    assert (done.replayed, counts) == (11, [2, 1, 11, 10])
    assert summary["median_m"] == pytest.approx(np.nanmedian(error_m))
    assert summary["original_median_m"] == pytest.approx(np.median(logged.rows))
    assert summary["moved_m"] > 0


def test_a_replay_resumes_and_takes_in_newer_fixes(live, candidate, observe, monkeypatch, trained):
    def second_fails(job, first_fix_id, *others):
        if first_fix_id == 5:
            raise DatabaseError("Gone.")
        return replay(job, first_fix_id, *others)

    live.locate("yard", observe(10), keep_observations=True)
    replay = replays._replay
    with monkeypatch.context() as patch:
        patch.setattr(replays, "_replay", second_fails)
        with pytest.raises(DatabaseError, match=r"1 of 3 tasks failed.*Gone"):
            live.replay(candidate)
    assert [live.replay(candidate).replayed for _ in range(2)] == [4, 0]
    live.locate("yard", observe(3), keep_observations=True)
    assert sum(one.replayed for one in at_once(*[lambda: live.replay(candidate)] * 2)) == 3
    assert live.sql("SELECT replay_id, fixes FROM replays").rows == [(1, 13)]
    live.save_trained(candidate, [trained])
    assert live.replay(candidate).replayed == 13  # Other models make another replay.


def test_what_is_erased_during_a_replay_stays_erased(
    live, candidate, observe, monkeypatch, database_url
):
    def erase_meanwhile(*arguments):
        live.erase("gone")
        return locate(*arguments)

    live.locate("yard", observe(3), device=["gone", "kept", "gone"], keep_observations=True)
    locate = replays._locate
    monkeypatch.setattr(replays, "_locate", erase_meanwhile)
    live.replay(candidate)
    assert execute(database_url, "SELECT fix_id FROM rmstore.replayed_fixes") == [(2,)]


def test_the_replay_command(live, candidate, observe, trained, cli, database_url):
    assert "--keep-observations" in cli.refusal("replay", candidate)
    old = live.locate("yard", observe(2), keep_observations=True)
    backdate(database_url, datetime(2020, 1, 1, tzinfo=UTC), old.fix_id)
    live.locate("yard", observe(3), keep_observations=True)
    narrow = Sounder(antennas=8)
    live.save_trained("yard@1", [replace(trained, sounder=narrow)])
    live.locate("yard@1", observe(1, sounder=narrow), keep_observations=True)
    assert cli.rows("replay", candidate, "--until", "2021-01-01")[0]["fixes"] == "2"
    result = cli("replay", candidate, "--since", "2021-01-01")
    assert [line.split()[:3] for line in result.stdout.splitlines()[2:]] == [
        ["original", "1", "3"],
        ["replayed", "2", "3"],
    ]
    assert "Left out 1," in result.stderr
    assert "no palm model" in cli.refusal("replay", candidate, "--method", "palm")
    assert "rmstore train" in cli.refusal("replay", live.ingest(courtyard(), station="yard").ref)
