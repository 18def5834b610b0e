"""rmstore stations, versions, models and history"""

import click

from rmstore.commands.support.output import format_option, print_rows
from rmstore.commands.support.session import open_store
from rmstore.store.reading.listings import listing

_ref_argument = click.argument("ref", metavar="[STATION[@V]]", required=False)


@click.command()
@format_option
def stations(output_format: str) -> None:
    """List the stations and their live versions."""
    _print("stations", None, output_format)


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
    _print("models", ref, output_format)


@click.command()
@_ref_argument
@format_option
def history(ref: str | None, output_format: str) -> None:
    """List what was live when, by whom and why."""
    _print("history", ref, output_format)


def _print(view: str, ref: str | None, output_format: str) -> None:
    found = listing(open_store().database, view, ref)
    print_rows(found.columns, found.rows, output_format)
