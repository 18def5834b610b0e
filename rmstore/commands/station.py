"""rmstore station rename, move, remove and changes; and rmstore reorient"""

import shlex
import sys

import click

from rmstore.commands.support.options import dry_run_option
from rmstore.commands.support.output import format_option, print_records, print_rows
from rmstore.commands.support.session import open_store, progress_bars, say
from rmstore.store import Removal
from rmstore.store.names import clean_name
from rmstore.store.reading.listings import listing
from rmstore.store.stations.removal import FixesChoice

_note_option = click.option("--note", default="", help="Why; kept in `rmstore station changes`.")


@click.group()
def station() -> None:
    """Rename, move or remove a station."""


@station.command()
@click.argument("old")
@click.argument("new")
@_note_option
def rename(old: str, new: str, note: str) -> None:
    """Give a station another name. Its versions, history and fixes follow it.

    Running services stop answering under the old name, so change their clients too.
    """
    open_store().rename_station(old, new, note=note)
    click.echo(f"Station {old!r} is now {new!r}.")


@station.command()
@click.argument("name")
@click.argument("scene")
@_note_option
def move(name: str, scene: str, note: str) -> None:
    """Put a station into another scene, which is made if it is new.

    No coordinate changes, so the station's maps must already be in that scene's frame.
    """
    store = open_store()
    with progress_bars() as progress:
        store.move_station(name, scene, note=note, progress=progress)
    members = store.sql("SELECT 1 FROM stations WHERE scene = %s", [clean_name("scene", scene)])
    alone = ", which has no other station" if len(members.rows) == 1 else ""
    click.echo(f"Station {name!r} is now in scene {scene!r}{alone}.")


@station.command()
@click.argument("name")
@click.option("--yes", is_flag=True, help="Do not ask first.")
@click.option("--keep-fixes", is_flag=True, help="Keep its fixes, under 'NAME (removed)'.")
@click.option(
    "--delete-fixes",
    is_flag=True,
    help="Delete its fixes too, and the fused and tracked fixes that it had a part in.",
)
@_note_option
@dry_run_option
def remove(
    name: str, yes: bool, keep_fixes: bool, delete_fixes: bool, note: str, dry_run: bool
) -> None:
    """Delete a station's maps and models for good, and free its name.

    Its history stays, under 'NAME (removed)'. A station that has logged fixes is refused unless
    --keep-fixes or --delete-fixes says what becomes of them.
    """
    if keep_fixes and delete_fixes:
        raise click.UsageError("Give either --keep-fixes or --delete-fixes.")
    fixes: FixesChoice = "keep" if keep_fixes else "delete" if delete_fixes else None
    store = open_store()
    if dry_run or not yes:
        planned = _describe(store.remove_station(name, fixes=fixes, dry_run=True), fixes)
        if dry_run:
            click.echo(f"Would remove {planned}.")
            return
        _confirm(f"Remove {planned}? This cannot be undone.")
    removal = store.remove_station(name, fixes=fixes, note=note)
    click.echo(f"Removed {_describe(removal, fixes)}.")
    say(f"What remains of it is listed under {removal.former_name!r}.")


@station.command()
@click.argument("name", required=False)
@format_option
def changes(name: str | None, output_format: str) -> None:
    """List when stations were renamed, moved or removed, by whom and why."""
    found = listing(open_store().database, "station_changes", name)
    print_rows(found.columns, found.rows, output_format)


@click.command()
@click.argument("ref", metavar="STATION[@V]")
@click.option(
    "--boresight-deg",
    type=float,
    required=True,
    help="The azimuth that the array faces, from +x towards +y.",
)
@click.option("--note", default="", help="A remark to keep with the new version.")
@format_option
def reorient(ref: str, boresight_deg: float, note: str, output_format: str) -> None:
    """Store a version's rays as the station's next version, with another boresight.

    The survey file is not needed. The new version has no models until it is trained.
    """
    store = open_store()
    with progress_bars() as progress:
        version = store.reorient(ref, boresight_deg, note=note, progress=progress)
    names = ("scene", "station", "version", "cells", "boresight_deg")
    print_records([{name: getattr(version, name) for name in names}], output_format)
    say(f"Stored {version.ref}. Next: rmstore train {shlex.quote(version.ref)}")


def _describe(removal: Removal, fixes: FixesChoice) -> str:
    live = "none live" if removal.live_version is None else f"@{removal.live_version} live"
    deleted = " deleted, counting any fused or tracked ones that it had a part in"
    fate = {"keep": " kept", "delete": deleted, None: ""}[fixes]
    return (
        f"station {removal.station!r} (versions: {removal.versions}, {live}; "
        f"logged fixes: {removal.fixes:,}{fate})"
    )


def _confirm(question: str) -> None:
    try:
        is_confirmed = click.confirm(question, err=True)
    except click.Abort:  # Also when there is no input at all, as in a script.
        is_confirmed = False
        say("")
    if not is_confirmed:
        advice = "" if sys.stdin.isatty() else " In a script, confirm with --yes."
        raise click.ClickException(f"Nothing was removed.{advice}")
