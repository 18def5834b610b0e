"""Real processes: the commands, two replicas and PostgreSQL."""

import time
from contextlib import suppress
from dataclasses import replace
from itertools import groupby

import numpy as np
import psutil

import rmstore
from rmstore.demo.scene import BORESIGHT_DEG, SCENE_FILE, load_scene
from rmstore.formats import write_ray_table
from tests.database import embedded_server
from tests.db.test_roles import account
from tests.scenes import courtyard
from tests.store.helpers import start_command, wait_until
from tests.web.helpers import Client, npz, refusal, serving_process, traffic


def run(*words):
    process = start_command(*words)
    _, errors = process.communicate()
    assert process.returncode == 0, errors


def assert_logged_as_answered(store, answers):
    """`answers` are the fixes by idempotency key, which each request also gave as its device."""
    columns = ("fix_id", "version", "x_m", "y_m", "radius_m", "status")
    answered = [
        (*(fix[name] for name in columns), key) for key, fixes in answers.items() for fix in fixes
    ]
    logged = store.sql(f"SELECT {', '.join(columns)}, device FROM fixes ORDER BY fix_id").rows
    assert logged == sorted(answered)


def test_promotion_and_rollback_under_load(store, database_url, trained, tmp_path, cli):
    scene = load_scene()
    moved = replace(scene, position_m=scene.position_m + np.array([0.25, 0, 0]))
    write_ray_table(tmp_path / "moved.csv", moved)
    for file in (SCENE_FILE, tmp_path / "moved.csv"):
        cli("ingest", file, "--station", "duomo", "--boresight-deg", BORESIGHT_DEG)
    store.save_trained("duomo@1", [trained])
    run("promote", "duomo@1")
    token = store.create_token("gate", ["locate"])
    observations = store.simulate("duomo", count=3)

    def until_all_answer(version):
        since_s = time.monotonic()

        def answered(client):
            recent = [one for one in exchanges if one.client == client and one.sent_s > since_s]
            return sum(fix["version"] == version for one in recent for fix in one.fixes) >= 15

        wait_until(lambda: all(map(answered, range(4))))

    with account(database_url, "rmstore_service") as url:
        options, environment = ["--require-tokens"], {"RMSTORE_DATABASE_URL": url}
        with (
            serving_process(tmp_path / "a.log", *options, **environment) as first,
            serving_process(tmp_path / "b.log", *options, **environment) as second,
        ):
            urls = [first, second] * 2
            with traffic(urls, npz(observations), token=token, station="duomo") as exchanges:
                until_all_answer(1)
                store.save_trained("duomo@2", [trained])
                run("promote", "duomo@2", "--force")
                until_all_answer(2)
                run("rollback", "duomo")
                until_all_answer(1)

    assert {one.answer.status_code for one in exchanges} == {200}
    for client in range(4):
        versions = [one.fixes[0]["version"] for one in exchanges if one.client == client]
        assert [version for version, _ in groupby(versions)] == [1, 2, 1]
    assert_logged_as_answered(store, {one.key: one.fixes for one in exchanges})
    # The version that a fix names is the one whose map gives it.
    x_m = {n: store.localizer(f"duomo@{n}").locate_all(observations).x_m.tolist() for n in (1, 2)}
    assert x_m[1] != x_m[2]
    for one in exchanges:
        assert [fix["x_m"] for fix in one.fixes] == x_m[one.fixes[0]["version"]]


def kill_everything(server):
    postmaster = psutil.Process(int((server.data / "postmaster.pid").read_text().split()[0]))
    postmaster.suspend()
    for process in (*postmaster.children(), postmaster):
        with suppress(psutil.NoSuchProcess):
            process.kill()


def test_the_database_is_stopped_and_killed_under_load(trained, observe, tmp_path, cli):
    body = npz(observe(2))

    def until(code):
        since_s = time.monotonic()
        wait_until(
            lambda: sum(e.sent_s > since_s and e.answer.status_code == code for e in exchanges) >= 6
        )

    with embedded_server() as server:
        server.start()
        cli("--db", server.url, "db", "upgrade")
        with (
            rmstore.connect(server.url) as store,
            serving_process(tmp_path / "log", RMSTORE_HOME=server.home) as url,
            Client(url) as client,
        ):
            for _ in range(2):
                store.save_trained(store.ingest(courtyard(), station="yard").ref, [trained])
            store.promote("yard@1")
            with traffic([url] * 3, body) as exchanges:
                until(200)
                server.stop()
                until(503)
                wait_until(lambda: client.metric("database_up") == 0)
                assert refusal(client.get("/readyz")) == (503, "unavailable")
                assert client.get("/healthz").status_code == 200
                assert client.get("/console").status_code == 503
                time.sleep(1)
                assert not server.is_running  # It was stopped on purpose.
                server.start()
                until(200)
                kill_everything(server)
                until(200)  # The service starts its embedded server again.
                client.wait_until_ready()
                store.promote("yard@2", force=True)
                wait_until(lambda: client.metric("live_version", station="yard") == 2)
            assert {one.answer.status_code for one in exchanges} == {200, 503}
            answers = {
                one.key: one.fixes or client.fixes(body, key=one.key, device=one.key)
                for one in exchanges
            }
            assert_logged_as_answered(store, answers)
        assert "has died" in (tmp_path / "log").read_text()
