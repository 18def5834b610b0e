import secrets
from contextlib import contextmanager
from datetime import UTC, datetime

import psycopg
import pytest

import rmstore
from rmstore.db.url import parse_url
from rmstore.errors import DatabaseError
from rmstore.store import Georeference
from rmstore.store.log.entries import Idempotency, locate_entry
from tests.database import embedded_server, execute, with_parameters
from tests.scenes import courtyard
from tests.store.helpers import backdate


@contextmanager
def account(url, role=None):
    """The URL of a new login that has just this role."""
    name, password = f"test_{secrets.token_hex(4)}", secrets.token_hex(8)
    membership = f"IN ROLE {role}" if role else ""
    execute(url, f"CREATE ROLE {name} LOGIN PASSWORD '{password}' {membership}")
    try:
        yield with_parameters(url, user=name, password=password)
    finally:
        execute(
            url, f"REASSIGN OWNED BY {name} TO CURRENT_USER; DROP OWNED BY {name}; DROP ROLE {name}"
        )


def assert_denied(url, *statements):
    for statement in statements:
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            execute(url, statement)


SCHEMA_CHANGES = (
    "CREATE TABLE rmstore.mine ()",
    "DROP VIEW analytics.drift",
    "ALTER TABLE rmstore.activations DISABLE TRIGGER immutable",
    "UPDATE rmstore.alembic_version SET version_num = '0'",
    "SELECT rmstore.grant_roles()",
)


def test_an_analyst_reads_the_views_and_nothing_else(live, database_url, observe, cli):
    live.locate("yard", observe(2), keep_observations=True)
    with account(database_url, "rmstore_analyst") as url:
        for view in {row["view"] for row in cli.rows("--db", url, "sql", "--views")}:
            execute(url, f"SELECT * FROM analytics.{view}")
        for command in ("stations", "versions", "models", "history", "fixes"):
            assert cli.rows("--db", url, command)[0]["station"] == "yard"
        tables = execute(url, "SELECT tablename FROM pg_tables WHERE schemaname = 'rmstore'")
        assert_denied(
            url,
            *(f"SELECT FROM rmstore.{name}" for (name,) in tables if name != "alembic_version"),
            "SELECT rmstore.add_fix_partition(now())",
            "SELECT rmstore.drop_fix_partitions(now())",
            *SCHEMA_CHANGES,
        )
        assert "rmstore_operator" in cli.refusal("--db", url, "rollback", "yard")


def test_the_service_locates_and_logs_but_changes_nothing_else(live, database_url, observe):
    live.georeference("yard", Georeference(crs="EPSG:32633"))
    with account(database_url, "rmstore_service") as url, rmstore.connect(url) as service:
        once = Idempotency(key="key", request_sha256="")
        entry = locate_entry(service.load("yard"), observe(2), idempotency=once)
        first, again = service.log.append([entry, entry])
        assert again.repeated
        service.report_true_position(int(first.fix_id[0]), 1, 2)
        assert execute(database_url, "SELECT count(*) FROM rmstore.fixes_default") == [(0,)]
        for forbidden in (
            lambda: service.ingest(courtyard(), station="yard"),
            lambda: service.save_trained("yard@1", service.trained("yard")),
            lambda: service.erase("phone"),
            lambda: service.expire(datetime.now(UTC)),
        ):
            with pytest.raises(DatabaseError, match="may not"):
                forbidden()
        assert_denied(
            url,
            "UPDATE rmstore.fixes SET x_m = 0",
            "INSERT INTO rmstore.activations DEFAULT VALUES",
            "INSERT INTO rmstore.api_tokens DEFAULT VALUES",
            "UPDATE rmstore.api_tokens SET revoked_at = NULL",
            "SELECT rmstore.drop_fix_partitions(now())",
            *SCHEMA_CHANGES,
        )


def test_an_operator_runs_releases_but_cannot_rewrite_the_past(
    database_url, trained, observe, cli, tmp_path
):
    with account(database_url, "rmstore_operator") as url, rmstore.connect(url) as operator:
        for _ in range(3):
            ref = operator.ingest(courtyard(), station="yard").ref
            operator.save_trained(ref, [trained])
            activation = operator.promote(ref, force=True)
        assert activation.created_by.endswith(f" as {parse_url(url)['user']}")
        assert [one.ref for one in operator.prune()] == ["yard@1"]
        operator.rollback("yard")
        logged = operator.locate("yard", observe(2), device=["a", "b"], keep_observations=True)
        operator.replay("yard@3")
        operator.create_token("gateway", ["locate"])
        operator.revoke_token("gateway")
        assert operator.georeference("yard", Georeference(crs="EPSG:32633")) == 2
        cli("--db", url, "db", "backup", tmp_path / "backup.zip")
        assert operator.erase("a") == 1
        execute(url, "SELECT rmstore.add_fix_partition('2020-01-05')")
        backdate(database_url, datetime(2020, 1, 5, tzinfo=UTC), logged.fix_id)
        assert operator.expire(datetime(2021, 1, 1, tzinfo=UTC)) == 1
        assert_denied(
            url,
            "UPDATE rmstore.fixes SET x_m = 0",
            "DELETE FROM rmstore.activations",
            "UPDATE rmstore.models SET sha256 = ''",
            "TRUNCATE rmstore.cells",
            *SCHEMA_CHANGES,
        )


def test_an_owner_who_is_no_superuser_can_migrate(template_url, empty_database_url, cli):
    with account(empty_database_url) as url:
        owner = parse_url(url)
        execute(empty_database_url, f"ALTER DATABASE {owner['dbname']} OWNER TO {owner['user']}")
        assert "Migrated" in cli("--db", url, "db", "upgrade").stdout
        with rmstore.connect(url) as store:
            store.ingest(courtyard(), station="yard")
            assert store.sql("SELECT count(*) FROM cells").rows == [(192,)]
        execute(url, "REVOKE USAGE ON SCHEMA analytics FROM rmstore_analyst")
        assert cli.rows("--db", url, "db", "status")[0]["has_roles"] == "false"
        cli("--db", empty_database_url, "db", "roles")
        assert cli.rows("--db", url, "db", "status")[0]["has_roles"] == "true"


def test_an_administrator_and_the_owner_set_up_the_roles_between_them(cli):
    with embedded_server() as server:  # Roles belong to a server, and this one has none yet.
        server.start()
        execute(server.url, "CREATE ROLE keeper LOGIN; CREATE ROLE admin LOGIN CREATEROLE")
        execute(server.url, "ALTER DATABASE rmstore OWNER TO keeper")
        owner, admin = (("--db", with_parameters(server.url, user=u)) for u in ("keeper", "admin"))
        assert "db upgrade" in cli.refusal(*admin, "db", "roles")
        assert "CREATEROLE" in cli(*owner, "db", "upgrade").stderr
        assert "CREATEROLE" in cli.refusal(*owner, "db", "roles")
        assert "owner, keeper" in cli(*admin, "db", "roles").stdout
        assert "are ready" in cli(*owner, "db", "roles").stdout
        execute(admin[1], "CREATE ROLE reader LOGIN IN ROLE rmstore_analyst")
        assert cli.rows("--db", with_parameters(server.url, user="reader"), "stations") == []
