"""rmstore sql"""

import sys

import click

from rmstore.commands.support.output import format_option, print_rows
from rmstore.commands.support.session import open_store
from rmstore.store.reading.listings import VIEWS
from rmstore.store.reading.queries import stream_query


@click.command()
@click.argument("query", required=False)
@click.option("--views", is_flag=True, help="List the analytics views and their columns.")
@format_option
def sql(query: str | None, views: bool, output_format: str) -> None:
    """Run one read-only query; `-` reads it from standard input.

    `analytics.` may be left out, and times are in UTC.
    """
    if (query is None) != views:
        raise click.UsageError("Give a query, or else --views.")
    if query == "-":  # An editor may have put a byte-order mark in front.
        query = sys.stdin.buffer.read().decode("utf-8-sig", "surrogateescape")
    with stream_query(open_store().database, VIEWS if query is None else query) as (columns, rows):
        print_rows(columns, rows, output_format)
