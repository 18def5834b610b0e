"""What most commands need: the store, and progress and messages on standard error."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING

import click

import rmstore
from localizer.progress import Progress, silent
from rmstore.commands.support.terminal import printable_lines

if TYPE_CHECKING:
    from rmstore.store import Store


def database_url() -> str | None:
    """Return the URL given with `--db`, if any."""
    return click.get_current_context().find_root().params.get("db")


def open_store() -> "Store":
    """Return the command line's store. It is opened once, and closed when the command ends."""
    context = click.get_current_context()
    if __name__ not in context.meta:
        context.meta[__name__] = context.with_resource(rmstore.connect(database_url()))
    return context.meta[__name__]


def say(message: str) -> None:
    """Print a message to standard error, where it stays out of piped results."""
    click.echo(printable_lines(message), err=True)


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """Show progress: a bar per stage on a terminal, and elsewhere a line as each stage begins."""
    if not sys.stderr.isatty():
        yield _stage_lines()
        return
    from rich import progress as bars
    from rich.console import Console

    display = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        console=Console(stderr=True),
        redirect_stdout=False,
    )
    tasks: dict[str, bars.TaskID] = {}

    def report(stage: str, done: int, total: int) -> None:
        if stage not in tasks:
            tasks[stage] = display.add_task(stage)
        display.update(tasks[stage], completed=done, total=total or None)

    with display:
        yield report


def progress_beside_rows() -> AbstractContextManager[Progress]:
    """Show progress bars only if the rows do not go to the terminal, where the two would mix."""
    return nullcontext(silent) if sys.stdout.isatty() else progress_bars()


def _stage_lines() -> Progress:
    begun: set[str] = set()

    def report(stage: str, done: int, total: int) -> None:
        if stage not in begun:
            begun.add(stage)
            say(f"{stage} ...")

    return report
