"""rmstore georeference"""

import click

from rmstore.commands.support.session import open_store, progress_bars
from rmstore.store import Georeference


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
