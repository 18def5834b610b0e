"""A real scheduler and real worker processes, on loopback."""

import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import psycopg
import pytest

import rmstore
from rmstore.db import Database
from rmstore.db.url import parse_url
from rmstore.errors import DatabaseError
from rmstore.store.jobs import replays, tasks, worker
from tests.database import embedded_server, new_database, with_parameters
from tests.db.test_roles import account
from tests.scenes import FEW_CONDITIONS, courtyard
from tests.store.helpers import assert_same, count, wait_until

distributed = pytest.importorskip("distributed", reason="the cluster extra is not installed")

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
WAITING = "pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
REFS = ("a@1", "a@2", "b@1", "b@2")
QUICKLY = {"method": "likelihood", "conditions": FEW_CONDITIONS}


class Cluster:
    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def start_scheduler(self):
        file = self.folder / "scheduler.json"
        self._start("scheduler", "--port", "0", "--scheduler-file", file)
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def add_workers(self, number, url, expected):
        options = ("--no-nanny", "--nthreads", "1", "--local-directory", self.folder)
        for _ in range(number):
            self._start("worker", self.address, *options, RMSTORE_DATABASE_URL=url)
        with distributed.Client(self.address) as client:
            wait_until(lambda: len(client.nthreads()) == expected)

    def _start(self, *words, **environment):
        command = [sys.executable, "-m", "dask", *words, *LOOPBACK]
        with (self.folder / "log").open("a") as log:
            self.processes.append(
                subprocess.Popen(command, env=os.environ | environment, stderr=log)
            )


@pytest.fixture
def cluster(tmp_path):
    cluster = Cluster(tmp_path)
    try:
        cluster.start_scheduler()
        yield cluster
    finally:
        for process in cluster.processes:
            process.kill()
            process.wait()


def while_killing(process, url, table, work, writers=2):
    """Kills it once the workers have each computed a task and are about to write it."""
    with ThreadPoolExecutor(1) as pool:
        with psycopg.connect(url) as blocker:
            blocker.execute(f"LOCK TABLE rmstore.{table} IN SHARE MODE")
            running = pool.submit(work)
            wait_until(lambda: running.done() or count(url, WAITING) == writers, timeout_s=300)
            assert not running.done(), running.result()
            process.kill()
            process.wait()
        return running.result()


def ingest_fleet(store):
    for place, ref in enumerate(REFS):
        store.ingest(courtyard(8, 6, wall_shift_m=place / 2), station=ref[0])


def test_with_a_worker_killed_the_result_is_the_in_process_one(
    store, database_url, server_url, template_url, cluster, observe, monkeypatch
):
    monkeypatch.setattr(replays, "TASK_FIXES", 8)
    with (
        new_database(server_url, template_url) as twin_url,
        rmstore.connect(twin_url) as twin,
        account(database_url, "rmstore_operator") as url,
        rmstore.connect(url) as operator,
    ):
        for one in (store, twin):
            ingest_fleet(one)
        expected = twin.train_all(**QUICKLY)
        cluster.add_workers(2, url, expected=2)
        trainings = while_killing(
            cluster.processes[1],
            database_url,
            "calibration_sets",
            lambda: operator.train_all(**QUICKLY, scheduler=cluster.address),
        )
        assert trainings == expected
        assert count(database_url, "rmstore.models") == len(REFS)
        for ref in REFS:
            assert_same(store.trained(ref), twin.trained(ref))

        for one in (store, twin):
            one.locate("a@1", observe(40), keep_observations=True)
        cluster.add_workers(1, url, expected=2)
        replay = while_killing(
            cluster.processes[2],
            database_url,
            "replayed_fixes",
            lambda: operator.replay("a@2", scheduler=cluster.address),
        )
        assert replay == twin.replay("a@2")
        rows = "SELECT fix_id, method, x_m, y_m, radius_m, status FROM replayed_fixes ORDER BY 1"
        assert store.sql(rows) == twin.sql(rows)
        assert len(store.sql(rows).rows) == 40

        twin.ingest(courtyard(4, 3), station="c")
        with pytest.raises(DatabaseError, match="is not the client's database") as refusal:
            twin.train_all(**QUICKLY, scheduler=cluster.address)
        with distributed.Client(cluster.address) as client:
            story = client.run_on_scheduler(
                lambda dask_scheduler: str(dask_scheduler.transition_log)
            )
        assert "train-" in story
        assert "replay-" in story
        seen = story + str(refusal.value) + (cluster.folder / "log").read_text()
        assert parse_url(url)["password"] not in seen

        store.ingest(courtyard(4, 3), station="c")
        (lost,) = while_killing(
            cluster.processes[0],
            database_url,
            "calibration_sets",
            lambda: operator.train_all(**QUICKLY, scheduler=cluster.address),
            writers=1,
        )
        assert (lost.outcome, "did not finish" in lost.error) == ("failed", True)
        operator.train_all(**QUICKLY)
        assert count(database_url, "rmstore.models") == len(REFS) + 1


def test_no_password_is_sent_to_the_cluster(database_url, monkeypatch):
    def intercept(client, destination):
        raise DatabaseError(repr(destination))

    password = parse_url(database_url).get("password", "hunter2")
    monkeypatch.setattr(tasks, "_client", lambda address: nullcontext())
    monkeypatch.setattr(tasks, "_check_workers", intercept)
    with rmstore.connect(with_parameters(database_url, password=password)) as store:
        store.ingest(courtyard(4, 3), station="yard")
        with pytest.raises(DatabaseError, match="postgresql://") as sent:
            store.train_all(scheduler="unused")
    assert f":{password}@" not in str(sent.value)


def test_a_worker_elsewhere_is_told_about_the_embedded_database(tmp_path, monkeypatch):
    monkeypatch.delenv("RMSTORE_DATABASE_URL", raising=False)
    elsewhere = worker.Destination(
        url=f"postgresql:///rmstore?host={tmp_path}",
        lock_key=0,
        is_embedded=True,
        release=worker.installed_version("rmstore"),
    )
    with pytest.raises(DatabaseError, match="only its own machine"):
        worker.check(elsewhere)


def test_a_scheduler_that_is_not_there(store, cli, monkeypatch, database_url):
    monkeypatch.setattr(tasks, "_CONNECT_TIMEOUT_S", 0.3)
    store.ingest(courtyard(4, 3), station="yard")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for address in (f"tcp://127.0.0.1:{closed.getsockname()[1]}", "unknown://127.0.0.1"):
            assert "dask scheduler" in cli.refusal("train", "--all", "--scheduler", address)
    assert count(database_url, "rmstore.models") == 0


def test_a_worker_on_a_physical_copy_of_the_database_does_no_work(monkeypatch):
    with embedded_server() as original, embedded_server() as copy:
        original.start()
        original.stop()
        subprocess.run(["cp", "-a", original.home, copy.home], check=True)
        for server in (original, copy):
            server.start()
        with Database(original.url) as database, worker.Destination.held(database) as destination:
            assert worker.run(Database.url, destination) == original.url
            monkeypatch.setenv("RMSTORE_DATABASE_URL", copy.url)
            with pytest.raises(DatabaseError, match="another one or a copy"):
                worker.run(pytest.fail, destination)
