from datetime import UTC, datetime, timedelta

import pytest

import rmstore
from rmstore.errors import InputError, NotFoundError
from tests.db.test_roles import account
from tests.store.helpers import count
from tests.store.jobs.test_dask import cluster
from tests.store.scene_fixtures import add_station

__all__ = ["cluster"]

REPLAYED = "rmstore.replayed_scene_fixes"


def log_every_kind(network, yard):
    """Logs 8 fused fixes, 16 tracked ones and 8 smoothed ones. One station misses a capture."""
    walks = yard.walks(2, 4)
    walks.by_station["east"].csi[1] = float("nan")
    kept = {"keep_observations": True}
    network.fuse(walks, **kept)
    network.track(walks, **kept)
    network.track(walks, smooth=True, **kept)
    is_early = walks.time_s < walks.time_s.mean()
    for rows in (is_early, ~is_early):
        network.track(walks[rows], live=True, **kept)
    return walks


def test_the_live_versions_give_the_logged_fixes_again_on_a_cluster(
    network, yard, database_url, cluster
):
    log_every_kind(network, yard)
    with account(database_url, "rmstore_operator") as url, rmstore.connect(url) as operator:
        cluster.add_workers(1, url, expected=1)
        assert operator.replay_scene("yard", scheduler=cluster.address).replayed == 32
        assert operator.replay_scene("yard").replayed == 0
    largest = (
        "SELECT max(moved_m), max(abs(radius_m - original_radius_m)) FROM replayed_scene_fixes"
    )
    assert network.sql(largest).rows == [pytest.approx((0, 0), abs=1e-3)]


def test_a_named_version_is_compared_and_its_rows_go_with_the_fixes(
    network, yard, stations, database_url, cli
):
    walks = log_every_kind(network, yard)
    add_station(network, yard, stations, "east")
    beliefs = network.sql("SELECT fix_id, belief FROM rmstore.beliefs ORDER BY 1").rows
    rows = cli.rows("scene", "replay", "yard", "east@1")
    assert sum(int(row["fixes"]) for row in rows) == 32
    assert "east@1" in rows[0]["versions"]
    assert "east@2" in network.replay_scene("yard").comparison.records()[0]["versions"]
    assert "smoothed" in cli("scene", "replay", "yard").stdout
    assert network.sql("SELECT fix_id, belief FROM rmstore.beliefs ORDER BY 1").rows == beliefs

    assert count(database_url, REPLAYED) == 64
    network.erase(str(walks.device[0]))
    assert count(database_url, REPLAYED) == 32
    network.expire(datetime.now(UTC) + timedelta(seconds=1))
    assert count(database_url, REPLAYED) == 0


def test_a_replay_with_nothing_to_do_or_the_wrong_versions_is_refused(network, yard):
    network.fuse(yard.scattered(1))
    with pytest.raises(NotFoundError, match="--keep-observations"):
        network.replay_scene("yard")
    with pytest.raises(InputError, match="given twice"):
        network.replay_scene("yard", ["east@1", "east"])
    network.move_station("east", "elsewhere")
    with pytest.raises(InputError, match="not in 'yard'"):
        network.replay_scene("yard", ["east@1"])
