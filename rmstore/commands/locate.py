"""The `locate` command, which locates the observations of a file and logs the fixes."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from localizer.diagnosis.slips import explain_flagged, explain_untrained
from localizer.errors import NotTrainedError
from localizer.inference.fix import Fixes
from localizer.inference.locating import Localizer
from localizer.radio.given_arrays import observation_warning
from localizer.radio.observations import Observations
from rmstore.commands.support.observation_options import layout_options, plot_options
from rmstore.commands.support.options import Time, alpha_option, method_option
from rmstore.commands.support.output import Row, format_option, print_rows
from rmstore.commands.support.session import open_store, progress_beside_rows, say
from rmstore.formats.observations.layout import ObservationLayout
from rmstore.formats.observations.observation_file import (
    iter_observations,
    read_one,
    verify_observations,
)
from rmstore.formats.observations.summary import EvenSample
from rmstore.store.log.entries import fix_rows
from rmstore.store.maps.scenes import is_georeferenced

_ON_THE_GLOBE = ("latitude_deg", "longitude_deg")
_COLUMNS = (
    *("fix_id", "station", "version", "method", "x_m", "y_m", "radius_m", "alpha", "status"),
    *("basis", "snr_db", *_ON_THE_GLOBE, "reason"),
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
@plot_options("Draw why one fix lies where it does.")
@layout_options
@format_option
def locate(
    ref: str,
    file: Path,
    layout: ObservationLayout,
    plot: Path | None,
    plot_index: int,
    output_format: str,
    **options: Any,
) -> None:
    """Locate each observation of a file, in order, and log the fixes.

    FILE is a NumPy, MATLAB or HDF5 file. A fix is printed once it is in the log. True positions in
    the file are logged with the fixes, and are never used to locate. If many fixes are flagged, a
    warning names the likely cause.
    """
    count = verify_observations(file, layout=layout)  # A damaged file logs nothing.
    store = open_store()
    loaded = store.load(ref)
    _require_trained(loaded.localizer, read_one(file, 0, layout=layout), count, options["method"])
    if plot:
        from rmstore.pictures.explanation import save_explanation

        asked = {name: options[name] for name in ("alpha", "method")}
        observation = read_one(file, plot_index, layout=layout)
        save_explanation(loaded.localizer.explain(observation, **asked), plot)
        say(f"Drew observation {plot_index} in {plot}.")
    # A table is for reading, so it leaves out the empty columns of a scene that is not placed.
    is_placed = output_format != "table" or is_georeferenced(store.database, loaded.version.scene)
    columns = [name for name in _COLUMNS if is_placed or name not in _ON_THE_GLOBE]
    sample, statuses = EvenSample(count), Counter[str]()
    kept: list[tuple[Observations, Fixes]] = []

    def rows() -> Iterator[Row]:
        for batch in iter_observations(file, layout=layout):
            logged = store.locate(loaded, batch, **options)
            picked = sample.rows_of_next(len(batch))
            kept.append((batch[picked], logged.fixes.take(picked)))
            statuses.update(logged.fixes.status.tolist())
            if len(batch) < count:
                progress("Locating", statuses.total(), count)
            yield from fix_rows(logged, columns)

    with progress_beside_rows() as progress:
        print_rows(columns, rows(), output_format)
    observations, fixes = zip(*kept, strict=True)
    joined = Observations.concatenate(observations), Fixes.concatenate(fixes)
    if explanation := explain_flagged(loaded.localizer, *joined):
        observation_warning(f"{file}: {explanation}")
    elif statuses["no_signal"] > count / 2:
        say(f"{statuses['no_signal']:,} of {count:,} observations are too weak to tell from noise.")


def _require_trained(
    localizer: Localizer, first: Observations, count: int, method: str | None
) -> None:
    """Refuses a sounder that has no model, with a hint if the file only looks like another one."""
    try:
        localizer.choose(first.sounder, method)
    except NotTrainedError as error:
        if hint := explain_untrained(localizer, first, count):
            raise NotTrainedError(
                f"{hint} --axes, --variable and --subcarrier-spacing-hz say how to read the file. "
                f"Or it is really from another sounder: {error}"
            ) from None
        raise
