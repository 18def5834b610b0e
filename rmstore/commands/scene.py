"""The commands `scene train`, `scene calibrate` and `scene rollback`."""

from typing import Any

import click
import numpy as np

from rmstore.commands.support.observation_options import layout_options
from rmstore.commands.support.options import seed_option
from rmstore.commands.support.output import format_option, print_rows
from rmstore.commands.support.session import open_store, progress_bars, say
from rmstore.commands.support.station_files import pairs_argument, read_pairs
from rmstore.formats.observations.layout import ObservationLayout
from rmstore.store import SceneActivation

_COLUMNS = ("kind", "stations", "basis", "devices", "fixes", "median_m", "p90_m")
_name_argument = click.argument("name", metavar="SCENE")
_note_option = click.option("--note", default="", help="Why; kept in `rmstore history --scene`.")


@click.group()
def scene() -> None:
    """Calibrate the radii of a scene's fused and tracked fixes."""


@scene.command()
@_name_argument
@seed_option
@_note_option
@format_option
def train(name: str, output_format: str, **options: Any) -> None:
    """Calibrate the radii by simulation, for the scene's live versions. In force at once."""
    with progress_bars() as progress:
        activation = open_store().train_scene(name, progress=progress, **options)
    _report(activation, output_format)


@scene.command()
@_name_argument
@pairs_argument
@seed_option
@_note_option
@layout_options
@format_option
def calibrate(
    name: str, pairs: tuple[str, ...], layout: ObservationLayout, output_format: str, **options: Any
) -> None:
    """Measure the radii on captures with known positions. In force at once.

    This also fits the stations' delays against each other. The files are as for `rmstore fuse`,
    with x_m and y_m. Tracked radii are measured only if they also have time_s and device.
    """
    store = open_store()
    captures = read_pairs(store, pairs, layout)
    with progress_bars() as progress:
        activation = store.calibrate_scene(name, captures, progress=progress, **options)
    for station, delay in activation.calibration.delays.items():
        offset_ns, sigma_ns = delay.offset_s * 1e9, delay.sigma_s * 1e9
        say(f"The delay of {station} against the others is {offset_ns:+.1f} ± {sigma_ns:.1f} ns.")
    _report(activation, output_format)


@scene.command()
@_name_argument
@_note_option
@format_option
def rollback(name: str, note: str, output_format: str) -> None:
    """Restore the calibration that the present one replaced. Doing it again goes further back."""
    _report(open_store().rollback_scene(name, note=note), output_format)


def _report(activation: SceneActivation, output_format: str) -> None:
    rows = [
        (
            one.situation.kind,
            "several" if one.situation.several_stations else "one",
            one.basis,
            one.devices,
            len(one.error_m),
            *np.quantile(one.error_m, [0.5, 0.9]).tolist(),
        )
        for one in activation.calibration.sets
    ]
    print_rows(_COLUMNS, rows, output_format)
    say(f"Calibration {activation.scene_calibration_id} is in force in scene {activation.scene!r}.")
