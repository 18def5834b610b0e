"""The `inspect` command, which describes and checks a file without storing it."""

from pathlib import Path
from typing import Any

import click

from localizer.errors import InputError
from rmstore.commands.support.observation_options import layout_options, plot_options
from rmstore.commands.support.output import format_option, print_records
from rmstore.commands.support.session import say
from rmstore.commands.support.survey_options import (
    boresight_option,
    min_gain_option,
    reading_options,
)
from rmstore.commands.support.terminal import printable
from rmstore.formats.observations.layout import STANDARD, ObservationLayout
from rmstore.formats.observations.recognition import holds_observations
from rmstore.formats.survey.summary import mean_first_arrival_s, summarize
from rmstore.formats.survey.survey_file import SurveyFile
from rmstore.formats.survey.suspicious_values import best_boresight_deg, check_survey
from rmstore.formats.survey_reading import open_survey


@click.command()
@click.argument("path")
@reading_options
@boresight_option
@min_gain_option
@layout_options
@plot_options("Draw one observation of an observation file, and the SNRs of all.")
@format_option
def inspect(
    path: str,
    layout: ObservationLayout,
    plot: Path | None,
    plot_index: int,
    output_format: str,
    **survey_options: Any,
) -> None:
    """Describe and check a survey or an observation file, without a database.

    For a survey, this shows each station and runs the checks of `ingest`. It exits with 1 if
    `ingest` would refuse any station. For an observation file, it shows the sounder, the SNRs and
    any faults in the samples.
    """
    if layout != STANDARD or (not survey_options["columns"] and holds_observations(Path(path))):
        from rmstore.commands.support.observation_report import report_observations

        report_observations(path, layout, output_format, plot, plot_index)
    elif plot:
        raise click.UsageError(
            "--plot is for observation files. `rmstore plot` draws a stored map."
        )
    else:
        _report_survey(path, output_format=output_format, **survey_options)


def _report_survey(
    path: str,
    tx: str | None,
    subfolder: str | None,
    columns: dict[str, str],
    station_position: tuple[float, float, float] | None,
    boresight_deg: float | None,
    min_gain_db: float,
    output_format: str,
    **options: Any,
) -> None:
    rows, refusals = [], []
    with open_survey(path, columns=columns, subfolder=subfolder) as source:
        for note in source.notes:
            say(note)
        for one in [tx] if tx else source.transmitters:
            try:
                file = source.read(one, station_position_m=station_position, **options)
                rows.append(_described(file, boresight_deg, min_gain_db))
            except InputError as error:
                refusals.append(str(error))
    if rows and output_format == "table":
        click.echo("\n\n".join(map(_as_text, rows)))
    elif rows:
        print_records(rows, output_format)
    if refusals:
        raise InputError("\n".join(dict.fromkeys(refusals)))


def _described(file: SurveyFile, boresight_deg: float | None, min_gain_db: float) -> dict[str, Any]:
    survey, source = file.survey, file.label
    summary = summarize(survey, min_gain_db, source)
    best_deg = best_boresight_deg(survey)
    # With no boresight to judge, the best one is shown instead of a warning about the default.
    facing_deg = next(
        deg for deg in (boresight_deg, file.boresight_deg, best_deg) if deg is not None
    )
    check_survey(survey, boresight_deg=facing_deg, source=source)
    station_m = survey.station_position_m
    return {
        "tx": file.tx or None,
        "format": file.format,
        "receivers": len(survey) + sum(file.dropped.values()),
        "cells": summary.cells,
        "rays": summary.rays,
        **dict(
            zip(("fewest_rays", "median_rays", "most_rays"), summary.rays_per_cell, strict=True)
        ),
        "mean_first_arrival_s": mean_first_arrival_s(survey, min_gain_db, source),
        **vars(summary.extent),
        **{f"station_{a}_m": station_m[n] if station_m else None for n, a in enumerate("xyz")},
        "carrier_hz": survey.carrier_hz,
        "best_boresight_deg": best_deg,
        "tx_in_file_names": file.tx_in_file_names or None,
    }


def _as_text(row: dict[str, Any]) -> str:
    station = "{station_x_m:.7g},{station_y_m:.7g},{station_z_m:.7g}"
    lines = {
        "receivers": "{receivers:,}, of which {cells:,} make cells",
        "rays": "{rays:,}; {fewest_rays} to {most_rays} a cell, median {median_rays}",
        "first arrival": f"{row['mean_first_arrival_s'] * 1e9:.3f} ns on average",
        "window": "{x_min_m:.7g},{y_min_m:.7g},{x_max_m:.7g},{y_max_m:.7g}",
        "station position": "not stated" if row["station_x_m"] is None else station,
        "carrier": f"{row['carrier_hz'] / 1e9:g} GHz" if row["carrier_hz"] else "not stated",
        "best boresight": "{best_boresight_deg:g}°",
    }
    if row["tx_in_file_names"]:
        lines["in file names"] = "{tx_in_file_names}"
    name = printable(row["tx"] or "One station")
    body = (f"  {label:<18}{text.format(**row)}" for label, text in lines.items())
    return "\n".join([f"{name} ({row['format']})", *body])
