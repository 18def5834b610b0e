"""Real commands, killed at the worst moment: with most of their transaction written."""

import traceback
from contextlib import contextmanager

import psycopg
import pytest

import rmstore
from rmstore.db.url import parse_url
from rmstore.errors import DatabaseError
from rmstore.formats import write_ray_table
from rmstore.store.log import fix_log
from tests.database import execute, with_parameters
from tests.scenes import courtyard
from tests.store.helpers import count, start_command, wait_until

WAITING = "FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"


@contextmanager
def stalled(url, obstruction, *commands):
    """Starts the commands and yields them once each waits behind an uncommitted statement."""
    with psycopg.connect(url) as blocker:
        blocker.execute(obstruction)
        processes = [start_command("--db", url, *words) for words in commands]

        def all_waiting():
            for process in processes:
                assert process.poll() is None, process.communicate()
            return execute(url, f"SELECT count(*) {WAITING}") == [(len(processes),)]

        try:
            wait_until(all_waiting)
            yield processes
        except BaseException:
            for process in processes:
                process.kill()
            raise
        blocker.rollback()


def kill_at(url, obstruction, *words):
    with stalled(url, obstruction, words) as (process,):
        process.kill()
        process.communicate()


def before_writing(table):
    return f"LOCK TABLE rmstore.{table} IN SHARE MODE"


@pytest.fixture
def ingest(tmp_path):
    write_ray_table(tmp_path / "rays.csv", courtyard())
    return ("ingest", tmp_path / "rays.csv", "--station", "yard")


def test_a_killed_ingest_leaves_nothing(database_url, ingest, cli):
    kill_at(database_url, before_writing("map_arrays"), *ingest)
    assert [count(database_url, f"rmstore.{t}") for t in ("stations", "cells", "atoms")] == [0] * 3
    assert cli.rows(*ingest)[0]["version"] == "1"


def test_two_ingests_at_once_both_land(live, database_url, ingest):
    with stalled(database_url, before_writing("map_arrays"), ingest, ingest) as processes:
        pass
    assert [(one.communicate(), one.returncode)[1] for one in processes] == [0, 0]
    assert [len(live.radio_map(one.ref)) for one in live.versions()] == [192] * 3


def test_a_killed_training_leaves_no_model(store, database_url, trained):
    store.ingest(courtyard(4, 3), station="yard")
    train = ("train", "yard@1", "--method", "likelihood")
    kill_at(database_url, before_writing("calibration_sets"), *train)
    assert count(database_url, "rmstore.models") == 0
    store.save_trained("yard@1", [trained])
    assert count(database_url, "rmstore.models") == 1


def test_a_killed_promotion_leaves_the_old_version_live(live, add_version, database_url):
    ref = add_version()
    kill_at(database_url, before_writing("activation_pins"), "promote", ref, "--force")
    assert (live.version("yard").version, len(live.trained("yard"))) == (1, 1)
    assert live.promote(ref, force=True).step == 2


def test_a_killed_migration_leaves_no_table(empty_database_url, cli):
    url = empty_database_url
    execute(url, "CREATE SCHEMA rmstore")
    its_last_step = "CREATE FUNCTION rmstore.grant_roles() RETURNS int RETURN 1"
    kill_at(url, its_last_step, "db", "upgrade")
    assert count(url, "pg_tables WHERE schemaname = 'rmstore'") == 0
    assert "Migrated" in cli("--db", url, "db", "upgrade").stdout


def test_a_connection_lost_while_logging_answers_nothing(live, database_url, observe, monkeypatch):
    def lose_connection(pairs):
        yield from batches(pairs)
        execute(
            database_url,
            "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity "
            "WHERE datname = current_database() AND query LIKE 'COPY%'",
        )

    batches = fix_log._batches
    with monkeypatch.context() as patch:
        patch.setattr(fix_log, "_batches", lose_connection)
        with pytest.raises(DatabaseError, match="Cannot reach"):
            live.locate("yard", observe(2))
    assert len(live.locate("yard", observe(3))) == count(database_url, "rmstore.fixes") == 3


def test_both_ends_are_told_to_give_up_on_a_vanished_peer(store):
    """The settings only: their effect takes a minute and a network that drops packets."""
    with store.database.session() as connection:
        assert {"keepalives_idle", "tcp_user_timeout"} <= connection.info.get_parameters().keys()
        query = "SELECT source FROM pg_settings WHERE name LIKE 'tcp_keepalives%'"
        assert connection.execute(query).fetchall() == [("session",)] * 3


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:hunter2@/maps?host={nowhere}",
        "postgresql+psycopg://me:hunter2@/maps?host={nowhere}",
        "postgresql:///maps?password=hunter2&host={nowhere}",
        "host={nowhere} password=hunter2",
        "postgresql://me:hunter2/x@/maps?host={nowhere}",
        "postgresql://me:%hunter2@/maps?host={nowhere}",
        "postgresql://me:hunter2@/maps?host={nowhere}&unknown=1",
        "mysql://me:hunter2@/maps?host={nowhere}",
    ],
)
def test_no_message_shows_a_password(url, cli, tmp_path):
    url = url.format(nowhere=tmp_path)
    assert "hunter" not in cli.refusal("--db", url, "stations")
    with pytest.raises(rmstore.Error) as refusal:
        rmstore.connect(url)
    assert "hunter" not in "".join(traceback.format_exception(refusal.value))


@pytest.mark.parametrize("password", ["x@hunter2", "hunter2/x", "12/hunter2", "hunter2%"])
def test_a_password_that_spills_into_the_address_is_refused_unseen(password):
    with pytest.raises(rmstore.Error, match="percent-encode") as refusal:
        parse_url(f"postgresql://me:{password}@server/maps")
    assert "hunter" not in str(refusal.value)


def test_the_url_is_printed_with_its_password_only_on_request(database_url, cli):
    url = with_parameters(database_url, password="p@ss/word")
    assert "word" not in cli("--db", url, "db", "url").stdout
    assert parse_url(cli("--db", url, "db", "url", "--show-password").stdout) == parse_url(url)
