"""The `trace` command, which makes a survey with Sionna RT and stores it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from localizer.maps.radio_map import BuildSettings
from rmstore.commands.ingest import Destination, require_usable_names, store_survey
from rmstore.commands.support.output import format_option, print_records
from rmstore.commands.support.session import progress_bars
from rmstore.commands.support.survey_options import (
    POSITION,
    WINDOW,
    Decorator,
    number_option,
    take_record,
    version_options,
)
from rmstore.formats.sionna.tracing import TraceSettings, trace_survey
from rmstore.formats.survey.assembly import Position, Window
from rmstore.formats.survey.survey_file import SurveyFile, usable_receivers

_DEFAULTS = TraceSettings()


def _count_option(name: str, least: int, help: str) -> Decorator:
    default = getattr(_DEFAULTS, name.removeprefix("--").replace("-", "_"))
    return click.option(
        name, type=click.IntRange(least, 2**31 - 1), default=default, show_default=True, help=help
    )


@click.command()
@click.argument("geometry")
@click.option(
    "--station", metavar="NAME", required=True, help="The station to store the map under."
)
@click.option(
    "--station-position", type=POSITION, required=True, help="Where the station stands, in metres."
)
@click.option("--window", type=WINDOW, required=True, help="The rectangle to fill with receivers.")
@number_option("--carrier-hz", "The frequency to trace at.", required=True)
@number_option("--spacing-m", "The distance between neighbouring receivers.", _DEFAULTS.spacing_m)
@number_option("--height-m", "The height of the receivers.", _DEFAULTS.height_m)
@click.option("--follow-ground", is_flag=True, help="Count heights from the terrain, not z = 0.")
@click.option("--indoors", is_flag=True, help="Also trace under roofs, and through walls.")
@click.option(
    "--diffraction/--no-diffraction", default=True, show_default=True, help="Bend rays at edges."
)
@_count_option("--max-depth", 0, "The most reflections and other interactions on one path.")
@_count_option("--samples", 1, "How many rays to launch. Too few miss small or distant walls.")
@_count_option("--max-rays", 1, "Each receiver keeps this many of its strongest rays.")
@_count_option("--seed", 0, "The seed of the tracer's random numbers.")
@version_options
@format_option
def trace(
    geometry: str,
    station_position: Position,
    window: tuple[float, float, float, float],
    carrier_hz: float,
    output_format: str,
    **options: Any,
) -> None:
    """Trace a grid of receivers with Sionna RT, and store it as the station's next version.

    GEOMETRY is a Mitsuba XML file, or a scene that ships with Sionna, such as etoile.
    To install Sionna, run this in the checkout: pip install ".[trace]"
    """
    tracing = take_record(TraceSettings, options)
    destination = Destination(settings=take_record(BuildSettings, options), **options)
    # A trace can take hours, so the names are checked before it starts.
    require_usable_names([destination])
    with progress_bars() as progress:
        survey = trace_survey(
            geometry,
            station_position_m=station_position,
            window=window,
            carrier_hz=carrier_hz,
            settings=tracing,
            progress=progress,
        )
    survey, dropped = usable_receivers(survey, None, geometry)
    file = SurveyFile(survey=survey, name=Path(geometry).name, format="sionna", dropped=dropped)
    recipe = ", ".join(f"{name}={value}" for name, value in vars(tracing).items())
    note = destination.note or f"Traced in {Window(*window)} with {recipe}"
    print_records([store_survey(file, replace(destination, note=note))], output_format)
