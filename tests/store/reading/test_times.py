"""Asking by time: ages, capture times, and what was live when."""

import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

from tests.store.helpers import backdate


def test_an_age_stands_for_a_time(live, observe, database_url, cli):
    now = datetime.now(UTC)
    for age in (timedelta(days=10), timedelta(hours=30), timedelta(minutes=5)):
        backdate(database_url, now - age, live.locate("yard", observe(1)).fix_id)

    def listed(*options):
        return [int(row["fix_id"]) for row in cli.rows("fixes", *options)]

    assert listed("--since", "7d") == [3, 2]
    assert listed("--since", "2w", "--until", "24h") == [2, 1]
    assert listed("--since", "10 min") == [3]
    assert "Would delete 1 fix" in cli("expire", "--before", "1w", "--dry-run").stdout
    for unclear in ("3m", "-7d", "99999w0"):
        assert "an age such as 7d" in cli.refusal("fixes", f"--since={unclear}")


def test_fixes_can_be_chosen_by_when_they_were_captured(live, observe, cli):
    days = [datetime(2025, 3, day, tzinfo=UTC) for day in (1, 2, 3)]
    live.locate("yard", observe(4), captured_at=[*days, None])
    window = ("--captured-since", "2025-03-02", "--captured-until", "2025-03-03")
    assert [row["fix_id"] for row in cli.rows("fixes", *window)] == ["2"]


def test_history_and_the_manual_say_what_was_live_at_a_time(live, add_version, cli):
    second = live.promote(add_version(), force=True).created_at
    page = (Path(__file__).parents[3] / "docs" / "analysts.md").read_text(encoding="utf-8")
    query = re.search(r"What was live at.*?```sql\n(.*?)```", page, re.DOTALL)[1]
    for moment, versions in [
        ("2020-01-01", []),
        ((second - timedelta(microseconds=1)).isoformat(), [1]),
        (second.isoformat(), [2]),
        ("2999-01-01", [2]),
    ]:
        assert [int(row["version"]) for row in cli.rows("history", "--at", moment)] == versions
        found = live.sql(re.sub(r"'[^']*'", f"'{moment}'", query)).records()
        assert [row["version"] for row in found] == versions
