"""rmstore replay"""

from datetime import datetime

import click

from rmstore.commands.support.comparison import print_comparison
from rmstore.commands.support.options import (
    method_option,
    scheduler_option,
    since_option,
    until_option,
)
from rmstore.commands.support.output import format_option
from rmstore.commands.support.session import open_store, progress_bars, say


@click.command()
@click.argument("ref", metavar="STATION[@V]")
@method_option("Default: whichever did better in calibration.")
@since_option
@until_option
@scheduler_option
@format_option
def replay(
    ref: str,
    method: str | None,
    since: datetime | None,
    until: datetime | None,
    scheduler: str | None,
    output_format: str,
) -> None:
    """Locate a station's kept observations again with this version, and compare.

    The log does not change. The same command, run again, does only what is still missing.
    """
    store = open_store()
    with progress_bars() as progress:
        done = store.replay(
            ref, method=method, since=since, until=until, scheduler=scheduler, progress=progress
        )
    print_comparison(done.comparison, "version", output_format)
    say(
        f"Replay {done.replay_id} located {done.replayed} more observations. "
        "The view analytics.replayed_fixes shows each fix beside its original."
    )
    if done.untrained:
        say(f"Left out {done.untrained}, because this version has no model for their sounder.")
