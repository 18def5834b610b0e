"""The commands `scene train`, `scene calibrate`, `scene rollback` and `scene replay`."""

from typing import Any

import click
import numpy as np

from rmstore.commands.support.comparison import print_comparison
from rmstore.commands.support.observation_options import layout_options
from rmstore.commands.support.options import (
    scheduler_option,
    seed_option,
    since_option,
    until_option,
)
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
    """Calibrate the radii of a scene's fused and tracked fixes, or replay them."""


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


@scene.command()
@_name_argument
@click.argument("refs", metavar="[STATION@V]...", nargs=-1)
@since_option
@until_option
@scheduler_option
@format_option
def replay(name: str, refs: tuple[str, ...], output_format: str, **options: Any) -> None:
    """Fuse and track the scene's kept captures again with these versions, and compare.

    Stations that are not named use their live versions. The log and the live tracks do not change.
    The same command, run again, does only what is still missing.
    """
    with progress_bars() as progress:
        done = open_store().replay_scene(name, refs, progress=progress, **options)
    print_comparison(done.comparison, "kind", output_format)
    say(
        f"Replay {done.replay_id} worked out {done.replayed} more fixes. "
        "The view analytics.replayed_scene_fixes shows each beside its original."
    )
    if done.untrained:
        say(f"Left out {done.untrained}, because these versions have no model for their captures.")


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
