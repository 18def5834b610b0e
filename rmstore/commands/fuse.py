"""The commands `fuse` and `track`, which locate with several stations' files together."""

from collections import Counter
from dataclasses import replace
from typing import Any

import click
import numpy as np

from localizer.scenes.captures import SceneCaptures
from rmstore.commands.support.observation_options import layout_options
from rmstore.commands.support.options import alpha_option
from rmstore.commands.support.output import format_option, print_rows
from rmstore.commands.support.session import open_store, say
from rmstore.commands.support.station_files import pairs_argument, read_pairs
from rmstore.commands.support.survey_options import together
from rmstore.formats.observations.layout import ObservationLayout
from rmstore.store import LoggedSceneFixes

_TABLE_COLUMNS = (
    *("fix_id", "kind", "device", "time_s", "x_m", "y_m", "radius_m", "status"),
    *("contributed", "disagreed", "reason"),
)
_COLUMNS = (
    *_TABLE_COLUMNS,
    *("scene", "alpha", "basis", "velocity_x_m_s", "velocity_y_m_s", "clock_bias_s"),
    *("track_length", "latitude_deg", "longitude_deg"),
)

_shared_options = together(
    pairs_argument,
    alpha_option,
    click.option("--device", help="The device of every row. Replaces the files' `device`."),
    click.option("--keep-observations", is_flag=True, help="Log the captures too."),
    format_option,
)


@click.command()
@_shared_options
@layout_options
def fuse(
    pairs: tuple[str, ...],
    device: str | None,
    layout: ObservationLayout,
    output_format: str,
    **options: Any,
) -> None:
    """Locate each row with all the stations together, and log the fixes.

    Row i of every file is the same transmission. A row of only NaN means that the station has no
    capture of it. The stations must be in one scene, and their live versions answer.
    """
    _print(open_store().fuse(_read(pairs, device, layout), **options), output_format)


@click.command()
@_shared_options
@click.option("--smooth", is_flag=True, help="Also use each device's later rows.")
@click.option("--live", is_flag=True, help="Continue the devices' stored tracks, and advance them.")
@layout_options
def track(
    pairs: tuple[str, ...],
    device: str | None,
    layout: ObservationLayout,
    output_format: str,
    **options: Any,
) -> None:
    """Fuse each row, also using its device's earlier rows, and log the fixes.

    The files need time_s and device. One station is enough. Without --live every track starts
    afresh, so the same files always give the same fixes.
    """
    _print(open_store().track(_read(pairs, device, layout), **options), output_format)


def _read(pairs: tuple[str, ...], device: str | None, layout: ObservationLayout) -> SceneCaptures:
    captures = read_pairs(open_store(), pairs, layout)
    return captures if device is None else replace(captures, device=np.array([device]))


def _print(logged: LoggedSceneFixes, output_format: str) -> None:
    records = logged.records()
    for record, fix in zip(records, logged.fixes, strict=True):
        for role in ("contributed", "disagreed"):
            refs = [f"{name}@{logged.versions[name]}" for name in fix.stations_that(role)]
            record[role] = refs if output_format == "json" else ", ".join(refs)
    columns = {"table": _TABLE_COLUMNS, "csv": _COLUMNS, "json": (*_COLUMNS, "parts")}[
        output_format
    ]
    print_rows(columns, ([one[name] for name in columns] for one in records), output_format)
    roles = Counter((part.station, part.role) for fix in logged.fixes for part in fix.parts)
    for station in logged.versions:
        agreed, disagreed = roles[station, "contributed"], roles[station, "disagreed"]
        if disagreed > agreed:
            say(
                f"{station} disagreed with {disagreed:,} of the {agreed + disagreed:,} fixes that "
                "it heard. Check its map, its cables and its clock."
            )
