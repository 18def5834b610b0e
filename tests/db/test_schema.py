from pathlib import Path

import pytest
from alembic import command
from alembic.script import ScriptDirectory

import rmstore
from rmstore.db import Database, schema, tables
from rmstore.errors import DatabaseError
from tests.database import execute, with_parameters
from tests.store.helpers import at_once

OURS = "n.nspname IN ('rmstore', 'analytics')"
RELATIONS = f"pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace AND {OURS}"
DECLARED = "c.relname !~ '^(alembic_version|(fixes|scene_fixes|scene_fix_parts)_default)'"
# What the table definitions can say.
TABLE_CATALOG = [
    f"""SELECT c.relname, c.relkind, pg_get_partkeydef(c.oid), obj_description(c.oid, 'pg_class')
        FROM {RELATIONS} WHERE c.relkind IN ('r', 'p', 'S') AND {DECLARED}""",
    f"""SELECT c.relname, attname, format_type(atttypid, atttypmod), attnotnull, attidentity,
            pg_get_expr(adbin, adrelid), col_description(c.oid, attnum)
        FROM {RELATIONS} JOIN pg_attribute ON attrelid = c.oid AND attnum > 0 AND NOT attisdropped
        LEFT JOIN pg_attrdef ON adrelid = c.oid AND adnum = attnum
        WHERE c.relkind IN ('r', 'p') AND {DECLARED}""",
    f"""SELECT c.relname, conname, pg_get_constraintdef(k.oid)
        FROM {RELATIONS} JOIN pg_constraint k ON conrelid = c.oid WHERE {DECLARED}""",
    f"SELECT pg_get_indexdef(c.oid) FROM {RELATIONS} WHERE c.relkind IN ('i', 'I') AND {DECLARED}",
]
# What only migrations can, and `alembic check` does not see.
OTHER_CATALOG = [
    f"SELECT n.nspname, c.relname, pg_get_viewdef(c.oid) FROM {RELATIONS} WHERE c.relkind = 'v'",
    f"""SELECT pg_get_triggerdef(t.oid) FROM {RELATIONS} JOIN pg_trigger t ON tgrelid = c.oid
        WHERE NOT tgisinternal""",
    f"""SELECT pg_get_functiondef(p.oid), proacl::text
        FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace AND {OURS}""",
    f"SELECT c.relname, c.relacl::text FROM {RELATIONS} WHERE c.relname !~ '^alembic_version'",
]


def catalog(url, queries):
    return [sorted(execute(url, query), key=str) for query in queries]


def migrate(url, revision):
    with Database(url) as database, database.transaction() as connection:
        schema.migrate(connection, revision)


def test_there_is_one_head_and_the_code_names_it():
    scripts = ScriptDirectory.from_config(schema.alembic_config())
    assert scripts.get_heads() == [schema.REVISION]
    numbers = [one.revision for one in scripts.walk_revisions()]
    assert numbers == [f"{n:04}" for n in range(len(numbers), 0, -1)]


def test_a_checkout_uses_its_own_migrations():
    folder = Path(schema.alembic_config().get_main_option("script_location"))
    assert folder == Path(__file__).resolve().parents[2] / "migrations"


def test_the_migrations_make_the_declared_tables(database_url, empty_database_url):
    execute(empty_database_url, "CREATE SCHEMA rmstore")
    with Database(empty_database_url) as database, database.transaction() as connection:
        tables.metadata.create_all(connection)
    declared = catalog(empty_database_url, TABLE_CATALOG)
    assert all(declared)
    assert catalog(database_url, TABLE_CATALOG) == declared


def test_autogenerate_finds_nothing_to_do(live, database_url, observe):
    live.locate("yard", observe(1))  # Now there are partitions that it might want to drop.
    config = schema.alembic_config()
    url = with_parameters(database_url, options="-c search_path=rmstore")  # As for a user rmstore.
    with Database(url) as database, database.transaction() as config.attributes["connection"]:
        command.check(config)


def test_a_filled_database_goes_down_to_nothing_and_up_again(live, database_url, observe):
    queries = TABLE_CATALOG + OTHER_CATALOG
    before = catalog(database_url, queries)
    assert all(before)
    live.locate("yard", observe(1))
    migrate(database_url, None)
    assert catalog(database_url, queries) == [[]] * len(queries)
    migrate(database_url, schema.REVISION)
    assert catalog(database_url, queries) == before


def test_going_down_one_revision_leaves_that_revision_s_schema_and_the_log(
    live, database_url, empty_database_url, observe
):
    live.locate("yard", observe(2))
    for url in (database_url, empty_database_url):
        migrate(url, "0001")
    queries = TABLE_CATALOG + OTHER_CATALOG
    ours, fresh = (catalog(url, queries) for url in (database_url, empty_database_url))
    without_partitions = [[r for r in rows if "fixes_2" not in str(r)] for rows in ours]
    assert without_partitions == fresh
    migrate(database_url, schema.REVISION)
    live.locate("yard", observe(1))
    assert live.sql("SELECT count(error_m) FROM fixes").rows == [(3,)]


def test_every_table_view_and_column_has_a_comment(database_url):
    uncommented = f"""
        SELECT c.relname, attname FROM {RELATIONS} JOIN pg_attribute ON attrelid = c.oid
        WHERE (c.relkind IN ('r', 'p') OR n.nspname = 'analytics') AND {DECLARED} AND attnum > 0
            AND num_nulls(col_description(c.oid, attnum), obj_description(c.oid, 'pg_class')) > 0
    """
    assert execute(database_url, uncommented) == []


def test_an_external_database_is_migrated_only_on_request(empty_database_url, cli):
    url = empty_database_url
    assert "rmstore db upgrade" in cli.refusal("--db", url, "stations")
    assert cli.rows("--db", url, "db", "status")[0]["schema"] == ""
    assert catalog(url, TABLE_CATALOG[:1]) == [[]]
    assert "Migrated from an empty database" in cli("--db", url, "db", "upgrade").stdout
    assert "already" in cli("--db", url, "db", "upgrade").stdout
    assert cli.rows("--db", url, "stations") == []


def test_upgrades_at_once_migrate_once(empty_database_url):
    with Database(empty_database_url) as database:
        found = at_once(*[lambda: schema.upgrade(database)] * 3)
    assert sorted(found, key=bool) == [None, schema.REVISION, schema.REVISION]


@pytest.mark.parametrize(
    ("revision", "remedy"), [("0000", "db upgrade"), ("9999", "newer rmstore")]
)
def test_another_schema_is_refused_with_what_mends_it(database_url, revision, remedy):
    execute(database_url, "UPDATE rmstore.alembic_version SET version_num = %s", [revision])
    with pytest.raises(DatabaseError, match=remedy):
        rmstore.connect(database_url)
