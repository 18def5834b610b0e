"""rmstore expire and erase"""

import re
from datetime import UTC, datetime, timedelta

import click

from rmstore.commands.support.options import Time, dry_run_option
from rmstore.commands.support.session import open_store


@click.command()
@click.option("--older-than", metavar="AGE", help="In days or hours: 90d, 12h.")
@click.option("--before", type=Time(), help="A time instead of an age; UTC unless a zone is given.")
@dry_run_option
def expire(older_than: str | None, before: datetime | None, dry_run: bool) -> None:
    """Delete old fixes, with their observations, true positions and replays."""
    if (older_than is None) == (before is None):
        raise click.UsageError("Give either --older-than or --before.")
    before = before or datetime.now(UTC) - _age(older_than or "")
    count = open_store().expire(before, dry_run=dry_run)
    _report(count, f"logged before {before.isoformat(' ', 'seconds')}", dry_run)


@click.command()
@click.argument("device")
@dry_run_option
def erase(device: str, dry_run: bool) -> None:
    """Delete a device's fixes, with their observations, true positions and replays."""
    _report(open_store().erase(device, dry_run=dry_run), f"of device {device!r}", dry_run)


def _age(text: str) -> timedelta:
    if not (age := re.fullmatch(r"([0-9]{1,5}) ?(d|days?|h|hours?)", text)):
        raise click.UsageError(f"--older-than is {text!r}. Give days or hours, such as 90d or 12h.")
    return timedelta(hours=int(age[1]) * (24 if age[2].startswith("d") else 1))


def _report(count: int, which: str, dry_run: bool) -> None:
    noun = "fix" if count == 1 else "fixes"
    click.echo(f"{'Would delete' if dry_run else 'Deleted'} {count} {noun} {which}.")
