"""rmstore promote, rollback, diff and prune"""

from pathlib import Path

import click

from rmstore.commands.support.options import dry_run_option
from rmstore.commands.support.output import format_option, print_records, print_rows
from rmstore.commands.support.session import open_store, progress_bars, say
from rmstore.store import Activation

_note_option = click.option("--note", default="", help="Why; kept in `rmstore history`.")


@click.command()
@click.argument("ref", metavar="STATION@V")
@click.option("--force", is_flag=True, help="Skip the comparison with the live version.")
@_note_option
def promote(ref: str, force: bool, note: str) -> None:
    """Make a version live, with its newest models and calibration.

    Refuses a version that is untrained, that lacks a model which the live one serves, or that is
    clearly worse than the live one on the same observations.
    """
    store = open_store()
    with progress_bars() as progress:
        activation = store.promote(ref, force=force, note=note, progress=progress)
    _announce(activation)


@click.command()
@click.argument("station")
@_note_option
def rollback(station: str, note: str) -> None:
    """Restore the map, models and calibration that were live before the last promotion.

    Doing it again goes one promotion further back.
    """
    activation = open_store().rollback(station, note=note)
    _announce(activation)


@click.command()
@click.argument("first", metavar="STATION[@A]")
@click.argument("second", metavar="STATION[@B]")
@click.option("--plot", metavar="FILE.png", type=Path, help="Draw where the two maps differ.")
@format_option
def diff(first: str, second: str, plot: Path | None, output_format: str) -> None:
    """Count the cells that the second version gained, lost and changed.

    A cell has changed if its gain moved by more than 1 dB, its first arrival by more than 1 ns,
    or more than a tenth of its power into other paths.
    """
    store = open_store()
    old, new = store.version(first), store.version(second)
    for name in ("scene", "boresight_deg", "station_position_m", "carrier_hz", "settings"):
        if getattr(old, name) != getattr(new, name):
            say(f"{name} changes from {getattr(old, name)} to {getattr(new, name)}.")
    difference = store.diff(old.ref, new.ref)
    if plot:
        from rmstore.pictures.difference import save_difference

        save_difference(difference, plot, title=f"From {old.ref} to {new.ref}")
        say(f"Drew the difference in {plot}.")
    print_records([{"first": old.ref, "second": new.ref, **difference.counts()}], output_format)


@click.command()
@click.argument("ref", metavar="[STATION[@V]]", required=False)
@click.option("--all", "everywhere", is_flag=True, help="Prune every station.")
@click.option(
    "--keep",
    type=click.IntRange(min=0),
    default=2,
    show_default=True,
    help="Also keep this many of a station's newest versions.",
)
@dry_run_option
@format_option
def prune(ref: str | None, everywhere: bool, keep: int, dry_run: bool, output_format: str) -> None:
    """Delete the cells, rays and models of one version, or of those older than the live one.

    The live version and the one that a rollback would restore are never pruned. The log and the
    history still name a pruned version.
    """
    if (ref is None) != everywhere:
        raise click.UsageError("Give a station or a version, or else --all.")
    pruned = open_store().prune(ref, keep=keep, dry_run=dry_run)
    columns = ("station", "version", "cells", "rays", "created_at")
    print_rows(columns, ([getattr(one, name) for name in columns] for one in pruned), output_format)
    say(f"Versions {'that would be ' if dry_run else ''}pruned: {len(pruned)}.")


def _announce(activation: Activation) -> None:
    click.echo(f"{activation.station}@{activation.version} is live. {activation.evidence}")
