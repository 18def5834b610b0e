from dataclasses import replace

import numpy as np
import pytest

from localizer.radio.sounder import Sounder
from rmstore.errors import ConflictError, InputError
from rmstore.store.releases import activations, promotion_check
from tests.database import execute
from tests.scenes import courtyard, grid
from tests.store.helpers import at_once, count


def live_versions(store):
    return [
        version for (version,) in store.sql("SELECT version FROM map_versions WHERE is_live").rows
    ]


def test_an_untrained_version_is_refused_even_with_force(store):
    store.ingest(courtyard(), station="yard")
    with pytest.raises(ConflictError, match="rmstore train yard@1"):
        store.promote("yard@1", force=True)
    with pytest.raises(InputError, match="which version"):
        store.promote("yard")


def test_promoting_what_is_live_changes_nothing(live):
    with pytest.warns(UserWarning, match="live already"):
        assert live.promote("yard@1").step == 1
    assert len(live.history().rows) == 1


def test_each_rollback_goes_one_promotion_further_back(live, add_version):
    for note in ("second", "third"):
        live.promote(add_version(), force=True, note=note)
    assert live.rollback("yard", note="bad").version == 2
    assert live.rollback("yard").version == 1
    with pytest.raises(ConflictError, match="no earlier release"):
        live.rollback("yard")
    history = live.history("yard").records()
    assert [(one["action"], one["version"], one["forced"], one["note"]) for one in history] == [
        ("promote", 1, False, ""),
        ("promote", 2, True, "second"),
        ("promote", 3, True, "third"),
        ("rollback", 2, False, "bad"),
        ("rollback", 1, False, ""),
    ]
    ends = [one["live_until"] for one in history]
    assert ends == [one["live_from"] for one in history[1:]] + [None]


def test_racing_promotions_leave_one_live_version(live, add_version):
    refs = [add_version() for _ in range(4)]
    done = at_once(*[lambda ref=ref: live.promote(ref, force=True) for ref in refs])
    assert sorted(one.step for one in done) == [2, 3, 4, 5]
    assert live_versions(live) == [max(done, key=lambda one: one.step).version]


def test_a_release_during_the_check_is_checked_against(live, add_version, monkeypatch):
    candidate, rival = add_version(), add_version()
    compared_with = []

    def check(*arguments):
        compared_with.append(live.version("yard").ref)
        if len(compared_with) == 1:
            live.promote(rival, force=True)
        return "Fine."

    monkeypatch.setattr(promotion_check, "check_candidate", check)
    assert live.promote(candidate).step == 3
    assert compared_with == ["yard@1", rival]


def test_listeners_hear_of_an_activation(live, add_version):
    before = activations.live_activation_ids(live.database)
    with live.database.session() as listener:
        listener.execute(f"LISTEN {activations.CHANNEL}")
        live.promote(add_version(), force=True)
        heard = list(listener.notifies(timeout=30, stop_after=1))
    assert [one.payload for one in heard] == ["yard"]
    assert activations.live_activation_ids(live.database)["yard"] > before["yard"]


@pytest.mark.parametrize(
    "survey",
    [
        courtyard(),
        courtyard(wall_shift_m=0.2),
        courtyard(xy_m=grid(16, 12) + 0.5),
        courtyard(24, 12),
    ],
    ids=["same", "walls moved", "other grid", "larger"],
)
def test_the_check_passes_a_map_that_is_as_good(live, add_version, survey):
    assert "simulated observations" in live.promote(add_version(survey)).evidence


def shuffled():
    survey = courtyard()
    return replace(
        survey,
        position_m=np.random.default_rng(0).permutation(survey.position_m),
        station_position_m=None,
    )


@pytest.mark.parametrize(
    "survey",
    [courtyard(5, 12), shuffled()],
    ids=["cut", "shuffled"],
)
def test_the_check_refuses_a_worse_map_unless_forced(live, add_version, survey):
    ref = add_version(survey)
    with pytest.raises(ConflictError, match=r"yard@2 is clearly worse than yard@1.*--force"):
        live.promote(ref)
    assert live_versions(live) == [1]
    assert live.promote(ref, force=True).forced


def test_a_shifted_frame_gets_a_warning_and_a_far_one_a_refusal(live, add_version):
    def shifted(east_m):
        position_m = courtyard().position_m + np.array([east_m, 0, 0])
        return replace(courtyard(), position_m=position_m, station_position_m=None)

    with pytest.raises(ConflictError, match=r"contradicts yard@1.*frame"):
        live.promote(add_version(shifted(500)))
    with pytest.warns(UserWarning, match=r"contradicts yard@1.*frame"):
        live.promote(add_version(shifted(5)))


def test_an_array_turned_far_is_refused_even_where_the_fixes_move_little(
    live, add_version, monkeypatch
):
    monkeypatch.setattr("rmstore.store.releases.promotion_check._CONTRADICTION_M", float("inf"))
    with pytest.raises(ConflictError, match="faces 15° and the live one 0°"):
        live.promote(add_version(boresight_deg=15))


def test_logged_truths_decide_between_maps_that_disagree(live, add_version, observe):
    live.locate("yard", observe(80, boresight_deg=4), keep_observations=True)
    assert "logged observations" in live.promote(add_version(boresight_deg=4)).evidence
    with pytest.raises(ConflictError, match=r"clearly worse.*logged observations"):
        live.promote("yard@1")


def test_a_sounder_that_is_served_must_stay_served(live, add_version, trained):
    live.save_trained("yard@1", [replace(trained, sounder=Sounder.csi())])
    live.promote("yard@1", force=True)
    with pytest.raises(ConflictError, match="serves CSI"):
        live.promote(add_version())


def test_prune_spares_what_is_or_may_become_live(live, add_version, database_url, observe, trained):
    live.locate("yard", observe(2))
    refs = [add_version() for _ in range(4)]
    for ref in ("yard@2", "yard@4"):
        live.promote(ref, force=True)
    assert [one.ref for one in live.prune(keep=0, dry_run=True)] == ["yard@1", "yard@3"]
    assert count(database_url, "analytics.cells") == 5 * 192
    assert [one.ref for one in live.prune("yard", keep=3)] == ["yard@1"]
    assert [one.ref for one in live.prune("yard@5")] == refs[-1:]
    for ref, role in {"yard@4": "is live", "yard@2": "rollback"}.items():
        with pytest.raises(ConflictError, match=role):
            live.prune(ref)

    for table in ("cells", "atoms", "map_arrays", "models WHERE weights IS NOT NULL"):
        kept = execute(
            database_url, f"SELECT DISTINCT map_version_id FROM rmstore.{table} ORDER BY 1"
        )
        assert kept == [(2,), (3,), (4,)]
    assert live.sql("SELECT DISTINCT station, version FROM fixes").rows == [("yard", 1)]
    for use in (live.localizer, live.promote, lambda ref: live.save_trained(ref, [trained])):
        with pytest.raises(ConflictError, match="yard@1 was pruned"):
            use("yard@1")
    assert live.rollback("yard").version == 2
    with pytest.raises(ConflictError, match="yard@1 was pruned"):
        live.rollback("yard")


def test_diff_counts_and_draws_what_differs(live, cli, tmp_path):
    survey = courtyard(xy_m=grid(17, 12)[24:])
    survey.rays.power_db[:10] -= 3  # Two cells get weaker,
    survey.rays.delay_s[10:15] += 5e-9  # one later,
    survey.rays.aod_azimuth_deg[16] += 20  # and one's second path turns.
    live.ingest(survey, station="yard")
    (row,) = cli.rows("diff", "yard", "yard@2", "--plot", tmp_path / "diff.png")
    assert list(row.values()) == ["yard@1", "yard@2", "12", "24", "4", "164"]
    assert (tmp_path / "diff.png").read_bytes().startswith(b"\x89PNG")


def test_maps_with_no_cell_in_common_can_be_compared(live, cli, tmp_path):
    live.ingest(courtyard(xy_m=grid(4, 4) + 0.5), station="yard")
    (row,) = cli.rows("diff", "yard@1", "yard@2", "--plot", tmp_path / "diff.svg")
    assert list(row.values())[2:] == ["16", "192", "0", "0"]
