"""The `locate` command, which locates the observations of a file and logs the fixes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from localizer.radio.observations import Observations
from rmstore.commands.support.options import Time, alpha_option, method_option
from rmstore.commands.support.output import Row, format_option, print_rows
from rmstore.commands.support.session import open_store, progress_beside_rows, say
from rmstore.errors import InputError
from rmstore.formats.observations.observation_file import iter_observations, verify_observations
from rmstore.store.log.entries import fix_rows
from rmstore.store.maps.scenes import is_georeferenced

_COLUMNS = (
    *("fix_id", "station", "version", "method", "x_m", "y_m", "radius_m", "alpha", "status"),
    *("basis", "snr_db", "latitude_deg", "longitude_deg"),
)


@click.command()
@click.argument("ref", metavar="STATION[@V]")
@click.argument("file", type=Path)
@method_option("The method to use. Default: whichever did better in calibration.")
@alpha_option
@click.option("--device", help="The device's name, by which `rmstore erase` finds its fixes.")
@click.option(
    "--captured-at", type=Time(), help="The time of the captures; UTC unless a zone is given."
)
@click.option("--keep-observations", is_flag=True, help="Log the observations too, for replay.")
@click.option("--plot", metavar="FILE.png", type=Path, help="Draw why one fix lies where it does.")
@click.option(
    "--plot-index",
    type=click.IntRange(min=0),
    default=0,
    show_default=True,
    help="The observation to draw, counted from 0.",
)
@format_option
def locate(
    ref: str, file: Path, plot: Path | None, plot_index: int, output_format: str, **options: Any
) -> None:
    """Locate each observation of a file, in order, and log the fixes.

    A fix is printed once it is in the log. True positions in the file are logged with it, and are
    never used to locate.
    """
    count = verify_observations(file)  # A damaged file logs nothing.
    store = open_store()
    loaded = store.load(ref)
    if plot:
        from rmstore.pictures.explanation import save_explanation

        asked = {name: options[name] for name in ("alpha", "method")}
        save_explanation(loaded.localizer.explain(_one(file, plot_index, count), **asked), plot)
        say(f"Drew observation {plot_index} in {plot}.")
    # A table is for reading, so it leaves out the empty columns of a scene that is not placed.
    is_placed = output_format != "table" or is_georeferenced(store.database, loaded.version.scene)
    columns = _COLUMNS if is_placed else _COLUMNS[:-2]

    def rows() -> Iterator[Row]:
        done = 0
        for batch in iter_observations(file):
            logged = store.locate(loaded, batch, **options)
            done += len(batch)
            if len(batch) < count:
                progress("Locating", done, count)
            yield from fix_rows(logged, columns)

    with progress_beside_rows() as progress:
        print_rows(columns, rows(), output_format)


def _one(file: Path, index: int, count: int) -> Observations:
    remaining = index
    for batch in iter_observations(file):
        if remaining < len(batch):
            return batch[remaining]
        remaining -= len(batch)
    raise InputError(f"{file} has no observation {index}. Give an index from 0 to {count - 1}.")
