"""rmstore expire and erase"""

from datetime import datetime

import click

from rmstore.commands.support.options import Time, dry_run_option
from rmstore.commands.support.session import open_store
from rmstore.store.times import time_ago


@click.command()
@click.option("--older-than", metavar="AGE", help="Delete fixes older than this: 90d, 12h.")
@click.option("--before", type=Time(), help="Delete fixes logged before this time instead.")
@dry_run_option
def expire(older_than: str | None, before: datetime | None, dry_run: bool) -> None:
    """Delete old fixes, with their observations, true positions and replays."""
    if (older_than is None) == (before is None):
        raise click.UsageError("Give either --older-than or --before.")
    before = before or _time_ago(older_than or "")
    count = open_store().expire(before, dry_run=dry_run)
    _report(count, f"logged before {before.isoformat(' ', 'seconds')}", dry_run)


@click.command()
@click.argument("device")
@dry_run_option
def erase(device: str, dry_run: bool) -> None:
    """Delete a device's fixes, with their observations, true positions and replays."""
    _report(open_store().erase(device, dry_run=dry_run), f"of device {device!r}", dry_run)


def _time_ago(age: str) -> datetime:
    if (moment := time_ago(age)) is None:
        raise click.UsageError(f"--older-than is {age!r}. Give an age such as 90d, 12h or 30min.")
    return moment


def _report(count: int, which: str, dry_run: bool) -> None:
    noun = "fix" if count == 1 else "fixes"
    click.echo(f"{'Would delete' if dry_run else 'Deleted'} {count} {noun} {which}.")
