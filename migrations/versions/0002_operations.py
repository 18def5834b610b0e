"""Fusing, tracking, learned maps, changes to stations, and more in the log and the models.

Each topic has two files in sql/0002: TOPIC.sql goes up, and TOPIC_down.sql goes down.
"""

from pathlib import Path

from alembic import op

revision = "0002"
down_revision = "0001"

_FROZEN_SQL = Path(__file__).parents[1] / "sql"
# The roles come last, so that their grants cover every new table and view.
_TOPICS = (
    "stations",
    "log",
    "drift",
    "models",
    "evaluations",
    "scene_tables",
    "scenes",
    "scene_replays",
    "learning",
    "roles",
)
_GRANT_IF_ALLOWED = """
    DO $$ BEGIN PERFORM rmstore.grant_roles();
    EXCEPTION WHEN insufficient_privilege THEN NULL;  -- `rmstore db status` reports missing roles.
    END $$
"""


def upgrade() -> None:
    # The second script copies the comments of the tables' columns to those of the views.
    _run("0002/comments", "0001/view_comments", *(f"0002/{topic}" for topic in _TOPICS))
    op.execute(_GRANT_IF_ALLOWED)


def downgrade() -> None:
    """A view cannot lose a column, so all views are dropped and made again as they were in 0001."""
    _run(*(f"0002/{topic}_down" for topic in reversed(_TOPICS)), "0002/comments_down")
    op.execute("DROP VIEW IF EXISTS analytics.cells, analytics.atoms, analytics.evaluations")
    _run("0001/map_views", "0001/log_views", "0001/view_comments")
    op.execute(_GRANT_IF_ALLOWED)


def _run(*names: str) -> None:
    for name in names:
        script = (_FROZEN_SQL / f"{name}.sql").read_text(encoding="utf-8")
        op.get_bind().exec_driver_sql(script, execution_options={"no_parameters": True})
