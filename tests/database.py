"""Real PostgreSQL for the tests: one server per run, and a fresh database per test.

The server is $RMSTORE_TEST_DATABASE_URL if that is set (its account must be a superuser), else a
container if a Docker engine answers, else an embedded one. Each xdist worker has its own.
"""

import os
import secrets
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg
import pytest
from psycopg import sql

import rmstore
from rmstore.db import Database, schema
from rmstore.db.embedded import EmbeddedServer
from rmstore.db.url import format_url, parse_url

POSTGRES_IMAGE = "postgres:17"


def with_parameters(url, **changes):
    return format_url(parse_url(url) | changes, with_password=True)


def execute(url, statement, parameters=None):
    """Runs anything, with none of the store's guards. Returns the rows, if there are any."""
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement, parameters)
        return cursor.fetchall() if cursor.description else None


@contextmanager
def new_database(server_url, template_url=None):
    """The URL of a database that lasts for the block: empty, or a copy of one with no sessions."""
    name = f"rmstore_test_{secrets.token_hex(6)}"
    template = parse_url(template_url)["dbname"] if template_url else "template0"
    create = sql.SQL("CREATE DATABASE {} TEMPLATE {}")
    execute(server_url, create.format(sql.Identifier(name), sql.Identifier(template)))
    try:
        yield with_parameters(server_url, dbname=name)
    finally:
        execute(server_url, sql.SQL("DROP DATABASE {} WITH (FORCE)").format(sql.Identifier(name)))


@contextmanager
def reachable_folder():
    """pytest's own folders are private, so a server that root starts could not enter them."""
    folder = Path(tempfile.mkdtemp(prefix="rmstore-test-"))
    folder.chmod(0o755)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def embedded_server():
    """A server of one's own, not yet started, for tests that stop or kill it."""
    with reachable_folder() as folder:
        server = EmbeddedServer(folder / "its home")
        try:
            yield server
        finally:
            server.stop()


def _docker_answers():
    if not (os.environ.get("DOCKER_HOST") or shutil.which("docker")):
        return False
    from testcontainers.core.docker_client import DockerClient

    try:
        return DockerClient(timeout=5).client.ping()
    except Exception:  # The client raises many kinds, and each means no.
        return False


@pytest.fixture(scope="session")
def server_url():
    if url := os.environ.get("RMSTORE_TEST_DATABASE_URL"):
        yield with_parameters(url)
    elif _docker_answers():
        from testcontainers.postgres import PostgresContainer

        with PostgresContainer(POSTGRES_IMAGE, driver=None) as container:
            yield container.get_connection_url()
    else:
        with embedded_server() as server:
            server.start()
            execute(server.url, "ALTER SYSTEM SET fsync = off")
            execute(server.url, "SELECT pg_reload_conf()")
            yield server.url


@pytest.fixture(scope="session")
def template_url(server_url):
    """A migrated database, only for `new_database` to copy."""
    with new_database(server_url) as url:
        with Database(url) as database:
            schema.upgrade(database)
        yield url


@pytest.fixture
def empty_database_url(server_url):
    with new_database(server_url) as url:
        yield url


@pytest.fixture
def database_url(server_url, template_url, monkeypatch):
    """A migrated, empty database. Commands find it too, in this process and in its children."""
    with new_database(server_url, template_url) as url:
        monkeypatch.setenv("RMSTORE_DATABASE_URL", url)
        yield url


@pytest.fixture
def store(database_url):
    with rmstore.connect(database_url) as store:
        yield store


@pytest.fixture(scope="session", autouse=True)
def _away_from_real_data(tmp_path_factory):
    """A test that names no database must not reach the developer's own."""
    home = tmp_path_factory.mktemp("no-database") / "not-a-folder"
    home.touch()
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("RMSTORE_DATABASE_URL", raising=False)
        patch.setenv("RMSTORE_HOME", str(home))
        yield
