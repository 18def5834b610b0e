"""rmstore georeference"""

import shlex

import click

from rmstore.commands.support.session import open_store, progress_bars, say
from rmstore.store import Georeference
from rmstore.store.maps.scenes import place_of_scene


@click.command()
@click.argument("scene")
@click.option("--crs", help="A projected CRS whose easting and northing are x and y: EPSG:32633.")
@click.option("--origin", metavar="LAT,LON", help="Where (0, 0) lies, with x east and y north.")
def georeference(scene: str, crs: str | None, origin: str | None) -> None:
    """Place a scene on the globe: its fixes, past and future, get latitude and longitude."""
    if crs is None and origin is None:
        raise click.UsageError("Say where the scene is, with --crs or with --origin.")
    try:
        latitude, longitude = map(float, origin.split(",")) if origin else (None, None)
    except ValueError:
        raise click.UsageError(f"--origin is {origin!r}. Write it as 48.137,11.575.") from None
    place = Georeference(crs=crs, origin_latitude_deg=latitude, origin_longitude_deg=longitude)
    store = open_store()
    earlier = place_of_scene(store.database, scene)
    with progress_bars() as progress:
        count = store.georeference(scene, place, progress=progress)
    click.echo(f"Scene {scene} is georeferenced. Logged fixes placed: {count}.")
    if earlier and earlier != place:
        say(f"It was placed differently before. To undo this, give {_as_option(earlier)}")


def _as_option(place: Georeference) -> str:
    if place.crs:
        return f"--crs {shlex.quote(place.crs)}"
    return f"--origin={place.origin_latitude_deg},{place.origin_longitude_deg}"
