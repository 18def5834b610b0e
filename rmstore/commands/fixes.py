"""rmstore fixes"""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import click

from rmstore.commands.support.options import Time, since_option, until_option
from rmstore.commands.support.output import FORMATS, Row, plain, print_rows
from rmstore.commands.support.session import open_store
from rmstore.store.reading.listings import fixes_query, require_georeference
from rmstore.store.reading.queries import stream_query

_TABLE_LIMIT = 20
_TABLE_COLUMNS = (
    *("fix_id", "located_at", "station", "version", "method", "device"),
    *("x_m", "y_m", "radius_m", "status", "error_m", "reason"),
)


@click.command()
@click.argument("ref", metavar="[STATION[@V]]", required=False)
@click.option("--device", help="List only this device's fixes.")
@since_option
@until_option
@click.option("--captured-since", type=Time(), help="With a captured_at from this time on.")
@click.option("--captured-until", type=Time(), help="With a captured_at before this time.")
@click.option(
    "--limit",
    type=click.IntRange(0, 2**62),
    help=f"List at most this many. Default: {_TABLE_LIMIT} in a table, else all.",
)
@click.option(
    "--format",
    "output_format",
    type=click.Choice([*FORMATS, "geojson"]),
    default="table",
    show_default=True,
    help="A table has the main columns, and the other formats have all.",
)
def fixes(ref: str | None, limit: int | None, output_format: str, **filters: Any) -> None:
    """List logged fixes, newest first."""
    database = open_store().database
    if output_format == "geojson":
        require_georeference(database, ref)
    is_table = output_format == "table"
    limit = _TABLE_LIMIT if limit is None and is_table else limit
    query = fixes_query(
        database, ref, _TABLE_COLUMNS if is_table else ["*"], limit=limit, **filters
    )
    with stream_query(database, *query) as (columns, rows):
        if output_format == "geojson":
            _print_geojson(columns, rows)
        else:
            print_rows(columns, rows, output_format)


def _print_geojson(columns: Sequence[str], rows: Iterable[Row]) -> None:
    """Print GeoJSON (RFC 7946). A fix without a latitude becomes a feature without a geometry."""
    sys.stdout.write('{"type": "FeatureCollection", "features": [')
    for count, row in enumerate(rows):
        fix = dict(zip(columns, map(plain, row), strict=True))
        place = [fix["longitude_deg"], fix["latitude_deg"]]
        geometry = None if None in place else {"type": "Point", "coordinates": place}
        feature = {"type": "Feature", "id": fix["fix_id"], "geometry": geometry, "properties": fix}
        sys.stdout.write((",\n" if count else "\n") + json.dumps(feature, ensure_ascii=False))
    sys.stdout.write("\n]}\n")
