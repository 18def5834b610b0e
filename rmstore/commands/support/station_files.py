"""The STATION=FILE arguments of the commands that work on several stations."""

from collections.abc import Sequence
from pathlib import Path

import click

from localizer.scenes.captures import SceneCaptures
from rmstore.commands.support.observation_options import read_checked
from rmstore.formats.observations.layout import ObservationLayout
from rmstore.formats.observations.scene_files import joined_captures, read_scene_keys
from rmstore.store import Store
from rmstore.store.names import is_storable
from rmstore.store.scenes.loading import station_names

pairs_argument = click.argument("pairs", metavar="STATION=FILE...", nargs=-1, required=True)


def read_pairs(store: Store, pairs: Sequence[str], layout: ObservationLayout) -> SceneCaptures:
    """Read each station's file, and join them row by row."""
    names, paths = zip(*(_split(store, pair) for pair in pairs), strict=True)
    files = dict(zip(station_names(names), paths, strict=True))
    return joined_captures(
        {station: read_checked(path, layout) for station, path in files.items()},
        {station: read_scene_keys(path, layout=layout) for station, path in files.items()},
    )


def _split(store: Store, pair: str) -> tuple[str, Path]:
    """Both a name and a path may hold `=`, so split where there is such a station and file."""
    ways = [(pair[:at], pair[at + 1 :]) for at in range(1, len(pair) - 1) if pair[at] == "="]
    if not ways:
        raise click.UsageError(f"{pair!r} is not STATION=FILE. Write, for example, north=a.npz.")

    def fit(way: tuple[str, str]) -> tuple[bool, bool]:
        known = "SELECT 1 FROM stations WHERE station = %s"
        is_station = is_storable(way[0]) and bool(store.sql(known, [way[0]]).rows)
        return is_station, Path(way[1]).expanduser().is_file()

    name, path = max(ways, key=fit) if len(ways) > 1 else ways[0]
    return name, Path(path).expanduser()  # A shell does not always expand ~ after an =.
