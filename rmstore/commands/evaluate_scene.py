"""`evaluate --scene`, which measures fusing and tracking beside the obvious alternatives."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from rmstore.commands.support.output import print_records
from rmstore.commands.support.session import open_store, progress_bars, say
from rmstore.errors import InputError
from rmstore.formats.observations.layout import ObservationLayout

if TYPE_CHECKING:
    from localizer.scenes.calibration.walks import Stations
    from rmstore.store.models.loading import LoadedVersion

_APPLICABLE = ("ref", "files", "is_scene", "alpha", "seed", "output_format")


def evaluate_scene(
    scene: str,
    files: Sequence[str],
    layout: ObservationLayout,
    alpha: float,
    seed: int,
    output_format: str,
) -> None:
    """Print the table for the scene's live versions: on the files, or else on simulated routes."""
    from localizer.evaluation.scenes.protocol import evaluate_on_captures, evaluate_on_routes
    from rmstore.commands.support.station_files import read_pairs

    _refuse_other_options(click.get_current_context(), reads_files=bool(files))
    store = open_store()
    with progress_bars() as progress:
        if files:
            localizer, captures = store.scene_localizer(scene), read_pairs(store, files, layout)
            results = evaluate_on_captures(localizer, captures, alpha=alpha, progress=progress)
        else:
            stations = _simulated_stations(scene, store.snapshot(scene))
            results = evaluate_on_routes(stations, alpha=alpha, seed=seed, progress=progress)
    print_records(results, output_format)
    if not files:
        say("The routes are simulated. The Kalman filter was tuned on their true positions.")


def _refuse_other_options(context: click.Context, *, reads_files: bool) -> None:
    for option in context.command.params:
        name = option.name or ""
        applies = name in _APPLICABLE or (reads_files and name.startswith("layout_"))
        if not applies and context.get_parameter_source(name) == ParameterSource.COMMANDLINE:
            raise click.UsageError(f"{option.opts[0]} does not apply to --scene. Leave it out.")


def _simulated_stations(scene: str, live: Mapping[str, "LoadedVersion"]) -> "Stations":
    """Return the map and the sounder of each station that is trained for CSI."""
    stations = {}
    for name, version in live.items():
        sounders = [one.sounder for one in version.localizer.trained]
        if for_csi := [one for one in sounders if one.kind == "csi"]:
            stations[name] = (version.radio_map, for_csi[0])
        else:
            say(f"Leaving out {name}, which has no live model for CSI.")
    if not stations:
        raise InputError(
            f"No station of {scene} has a live model for CSI. "
            "Run `rmstore train` with --panel or --csi for each, and then `rmstore promote`."
        )
    return stations
