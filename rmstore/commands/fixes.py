"""rmstore fixes, georeference, expire and erase"""

import json
import re
import sys
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import click

from rmstore.commands.options import Time, dry_run_option
from rmstore.commands.output import FORMATS, Row, plain, print_rows
from rmstore.commands.shared import open_store, progress_bars
from rmstore.store import Georeference
from rmstore.store.listings import fixes_query, require_georeference
from rmstore.store.queries import stream_query

_TABLE_LIMIT = 20
_TABLE_COLUMNS = (
    *("fix_id", "located_at", "station", "version", "method", "device"),
    *("x_m", "y_m", "radius_m", "status", "error_m"),
)


@click.command()
@click.argument("ref", metavar="[STATION[@V]]", required=False)
@click.option("--device", help="Only this device's.")
@click.option("--since", type=Time(), help="Logged from this time on; UTC unless a zone is given.")
@click.option("--until", type=Time(), help="Logged before this time.")
@click.option(
    "--limit",
    type=click.IntRange(0, 2**62),
    help=f"At most this many. Default: {_TABLE_LIMIT} in a table, and all in the other formats.",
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


@click.command()
@click.argument("scene")
@click.option("--crs", help="A projected CRS whose easting and northing are x and y: EPSG:32633.")
@click.option("--origin", metavar="LAT,LON", help="Where (0, 0) lies, with x east and y north.")
def georeference(scene: str, crs: str | None, origin: str | None) -> None:
    """Place a scene on the globe: its fixes, past and future, get latitude and longitude."""
    try:
        latitude, longitude = map(float, origin.split(",")) if origin else (None, None)
    except ValueError:
        raise click.UsageError(f"--origin is {origin!r}. Write it as 48.137,11.575.") from None
    place = Georeference(crs=crs, origin_latitude_deg=latitude, origin_longitude_deg=longitude)
    store = open_store()
    with progress_bars() as progress:
        count = store.georeference(scene, place, progress=progress)
    click.echo(f"Scene {scene} is georeferenced. Logged fixes placed: {count}.")


@click.command()
@click.option("--older-than", metavar="AGE", help="In days or hours: 90d, 12h.")
@click.option("--before", type=Time(), help="A time instead of an age; UTC unless a zone is given.")
@dry_run_option
def expire(older_than: str | None, before: datetime | None, dry_run: bool) -> None:
    """Delete old fixes, with their observations, true positions and replays."""
    if (older_than is None) == (before is None):
        raise click.UsageError("Give either --older-than or --before.")
    before = before or datetime.now(UTC) - _age(older_than or "")
    count = open_store().expire(before, dry_run=dry_run)
    _report(count, f"logged before {before.isoformat(' ', 'seconds')}", dry_run)


@click.command()
@click.argument("device")
@dry_run_option
def erase(device: str, dry_run: bool) -> None:
    """Delete a device's fixes, with their observations, true positions and replays."""
    _report(open_store().erase(device, dry_run=dry_run), f"of device {device!r}", dry_run)


def _age(text: str) -> timedelta:
    if not (age := re.fullmatch(r"([0-9]{1,5}) ?(d|days?|h|hours?)", text)):
        raise click.UsageError(f"--older-than is {text!r}. Give days or hours, such as 90d or 12h.")
    return timedelta(hours=int(age[1]) * (24 if age[2].startswith("d") else 1))


def _report(count: int, which: str, dry_run: bool) -> None:
    noun = "fix" if count == 1 else "fixes"
    click.echo(f"{'Would delete' if dry_run else 'Deleted'} {count} {noun} {which}.")


def _print_geojson(columns: Sequence[str], rows: Iterable[Row]) -> None:
    """RFC 7946. A fix with no place on the globe is a feature with no geometry."""
    sys.stdout.write('{"type": "FeatureCollection", "features": [')
    for count, row in enumerate(rows):
        fix = dict(zip(columns, map(plain, row), strict=True))
        place = [fix["longitude_deg"], fix["latitude_deg"]]
        geometry = None if None in place else {"type": "Point", "coordinates": place}
        feature = {"type": "Feature", "id": fix["fix_id"], "geometry": geometry, "properties": fix}
        sys.stdout.write((",\n" if count else "\n") + json.dumps(feature, ensure_ascii=False))
    sys.stdout.write("\n]}\n")
