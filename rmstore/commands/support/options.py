"""Options that several commands share."""

from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click

from localizer.methods.engines import METHODS
from localizer.radio.sounder import Sounder

like_option = click.option(
    "--like",
    metavar="FILE",
    type=Path,
    help="An observation file of the sounder; only its settings are read. Default: the paper's.",
)
csi_option = click.option(
    "--csi", is_flag=True, help="CSI of 16 antennas and 128 subcarriers over 100 MHz."
)
unsynchronized_option = click.option(
    "--unsynchronized", is_flag=True, help="Leave the trigger time unknown."
)
alpha_option = click.option(
    "--alpha",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.1,
    show_default=True,
    help="The share of circles that may miss the true position.",
)
seed_option = click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    show_default=True,
    help="The random seed. The same seed repeats a run.",
)
scheduler_option = click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="A Dask scheduler, such as tcp://HOST:8786. Default: work in this process.",
)
dry_run_option = click.option(
    "--dry-run", is_flag=True, help="Say what would be deleted, and delete nothing."
)


def chosen_sounder(like: Path | None, csi: bool = False) -> Sounder | None:
    """Return the sounder that `--like` or `--csi` asks for, or None for the store's default."""
    from rmstore.formats.observations.observation_file import read_sounder

    if like and csi:
        raise click.UsageError("--like and --csi both choose the sounder. Give one of them.")
    return read_sounder(like) if like else Sounder.csi() if csi else None


def method_option(summary: str) -> Callable[[Any], Any]:
    return click.option("--method", type=click.Choice(METHODS), help=summary)


class Time(click.ParamType):
    """A time in ISO 8601, which is UTC unless it has a zone, or an age such as `7d`."""

    name = "time"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> datetime:
        from rmstore.store.times import time_ago  # Importing the store would slow down --help.

        try:
            moment = time_ago(str(value)) or datetime.fromisoformat(str(value))
        except ValueError:
            advice = "Write 2026-03-01 or 2026-03-01T14:30Z, or an age such as 7d, 12h or 30min."
            self.fail(f"{value!r} is not a time. {advice}", param, ctx)
        return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


since_option = click.option(
    "--since",
    type=Time(),
    help="Logged from this time on: a date, a time (UTC by default) or an age such as 7d.",
)
until_option = click.option("--until", type=Time(), help="Logged before this time.")
