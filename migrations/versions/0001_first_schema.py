"""The first schema: maps, models, releases, the fix log, views and roles."""

from pathlib import Path

from alembic import op

revision = "0001"
down_revision = None

_FROZEN_SQL = Path(__file__).parents[1] / "sql" / revision


def upgrade() -> None:
    op.execute("CREATE SCHEMA analytics")
    for name in ("tables", "rules", "map_views", "log_views", "view_comments", "roles"):
        _run(name)


def downgrade() -> None:
    _run("down")


def _run(name: str) -> None:
    script = (_FROZEN_SQL / f"{name}.sql").read_text(encoding="utf-8")
    op.get_bind().exec_driver_sql(script, execution_options={"no_parameters": True})
