"""rmstore stations, versions, models and history"""

from datetime import datetime

import click

from rmstore.commands.support.options import Time
from rmstore.commands.support.output import format_option, print_rows
from rmstore.commands.support.session import open_store, say
from rmstore.store.reading.listings import listing, model_listing

_ref_argument = click.argument("ref", metavar="[STATION[@V]]", required=False)
_CHANGES = "SELECT 1 FROM station_changes WHERE station = ANY(%s) LIMIT 1"


@click.command()
@format_option
def stations(output_format: str) -> None:
    """List the stations, their live versions, and whether they are drifting."""
    found = open_store().stations()
    print_rows(found.columns, found.rows, output_format)


@click.command()
@_ref_argument
@format_option
def versions(ref: str | None, output_format: str) -> None:
    """List map versions."""
    _print("map_versions", ref, output_format)


@click.command()
@_ref_argument
@format_option
def models(ref: str | None, output_format: str) -> None:
    """List trained models, one row for each calibration."""
    found = model_listing(open_store().database, ref)
    print_rows(found.columns, found.rows, output_format)


@click.command()
@_ref_argument
@click.option("--at", type=Time(), help="Only what was live then: a time, or an age such as 7d.")
@click.option("--scene", help="List this scene's calibrations instead.")
@format_option
def history(ref: str | None, at: datetime | None, scene: str | None, output_format: str) -> None:
    """List what was live when, by whom and why."""
    if ref is not None and scene is not None:
        raise click.UsageError("Give either a station or --scene.")
    store = open_store()
    if scene is not None:
        found = store.scene_history(scene, at=at)
        print_rows(found.columns, found.rows, output_format)
        return
    found = store.history(ref, at=at)
    print_rows(found.columns, found.rows, output_format)
    listed = sorted({row["station"] for row in found.records()})
    if listed and store.sql(_CHANGES, [listed]).rows:
        say("Names are today's. `rmstore station changes` lists renamings, moves and removals.")
    if store.sql("SELECT 1 FROM scene_history LIMIT 1").rows:
        say("`rmstore history --scene SCENE` lists a scene's calibrations.")


def _print(view: str, ref: str | None, output_format: str) -> None:
    found = listing(open_store().database, view, ref)
    print_rows(found.columns, found.rows, output_format)
