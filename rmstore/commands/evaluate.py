"""The `evaluate` command, which measures a map version's accuracy beside the baselines."""

import os
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING

import click

from localizer.evaluation.systems import DEFAULT_METHODS, SYSTEMS
from localizer.radio.observations import Csi, Observations
from localizer.radio.sounder import Sounder
from rmstore.commands.evaluate_scene import evaluate_scene
from rmstore.commands.support.observation_options import layout_options, read_checked
from rmstore.commands.support.options import (
    alpha_option,
    chosen_sounder,
    csi_option,
    like_option,
    seed_option,
    unsynchronized_option,
)
from rmstore.commands.support.output import format_option, print_records
from rmstore.commands.support.panel_options import PanelOptions, panel_options
from rmstore.commands.support.session import open_store, progress_bars, say
from rmstore.errors import InputError
from rmstore.formats.files.saving import replacing
from rmstore.formats.observations.layout import ObservationLayout
from rmstore.formats.observations.observation_file import read_sounder

if TYPE_CHECKING:
    from localizer.evaluation.results import Evaluation, Result
    from rmstore.store import Store

_PICTURE_ENDINGS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


@click.command(epilog=f"Methods: {', '.join(SYSTEMS)}.")
@click.argument("ref", metavar="STATION@V")
@click.argument("files", metavar="", nargs=-1)
@click.option(
    "--scene",
    "is_scene",
    is_flag=True,
    help="Measure fusing and tracking: --scene SCENE [STATION=FILE]... in place of STATION@V.",
)
@click.option("--report", metavar="FILE.html", type=Path, help="Also write a page with charts.")
@click.option(
    "--bound-map",
    metavar="FILE.png",
    type=Path,
    help="Also draw the Cramér-Rao bound over the map's cells, for each condition.",
)
@click.option(
    "--captures",
    metavar="FILE",
    type=Path,
    help="Observations with x_m and y_m, to use as the queries.",
)
@click.option(
    "--method",
    "methods",
    metavar="NAME",
    multiple=True,
    help="A method to evaluate, or 'all'. May be repeated. "
    f"Default: {', '.join(DEFAULT_METHODS)}. "
    "Correlation, with and without the clock, always runs.",
)
@like_option
@csi_option
@panel_options
@layout_options
@click.option(
    "--snr-db",
    type=float,
    multiple=True,
    help="An SNR to simulate. May be repeated. Default: 20 to 0 in steps of 5, "
    "or 35, 25 and 15 for a panel.",
)
@click.option(
    "--snapshots",
    type=int,
    multiple=True,
    help="A snapshot count to simulate. May be repeated. Default: 4, and also 1 at 10 dB; "
    "1 for a panel.",
)
@click.option(
    "--clock-sigma-ns",
    type=click.FloatRange(0, 1e6, min_open=True),
    multiple=True,
    help="An error of the device's clock to simulate. May be repeated. Default: the sounder's, "
    "or 150 and 10 for a panel.",
)
@unsynchronized_option
@click.option(
    "--queries",
    type=click.IntRange(min=1),
    help="How many held-out receivers to locate. Default: up to 1,000.",
)
@alpha_option
@seed_option
@format_option
def evaluate(
    ref: str,
    files: Sequence[str],
    is_scene: bool,
    report: Path | None,
    bound_map: Path | None,
    captures: Path | None,
    methods: Sequence[str],
    like: Path | None,
    csi: bool,
    panel: PanelOptions,
    layout: ObservationLayout,
    snr_db: Sequence[float],
    snapshots: Sequence[int],
    clock_sigma_ns: Sequence[float],
    unsynchronized: bool,
    queries: int | None,
    alpha: float,
    seed: int,
    output_format: str,
) -> None:
    """Measure a version's accuracy beside the baselines and the Cramér-Rao bound.

    Every other receiver is held out, and the methods are trained afresh on the rest, so the
    version need not be trained. The results go to analytics.evaluations; no fix is logged.
    """
    from localizer.evaluation.conditions import conditions_for

    if is_scene:
        evaluate_scene(ref, files, layout, alpha, seed, output_format)
        return
    if files:
        raise click.UsageError(
            f"{files[0]} is one argument too many. Add --scene, or leave it out."
        )
    _require_writable(report, bound_map)
    if clock_sigma_ns and unsynchronized:
        raise click.UsageError("--unsynchronized means no clock. Leave out --clock-sigma-ns.")
    if layout != ObservationLayout() and not (captures or like):
        raise click.UsageError("The options that describe a file need --captures or --like.")
    store = open_store()
    version = store.version(ref)
    if captures:
        observations = _described(read_checked(captures, layout), panel)
        sounder = chosen_sounder(like, csi)  # The store refuses one beside captures.
    else:
        observations, sounder = None, _sounder(store, ref, like, csi, panel, layout)
    conditions = None
    if snr_db or snapshots or clock_sigma_ns or unsynchronized:
        conditions = conditions_for(
            (sounder or Sounder()).at_carrier(version.carrier_hz),
            snr_db=snr_db,
            snapshots=snapshots,
            clock_sigma_s=[sigma_ns / 1e9 for sigma_ns in clock_sigma_ns],
            synchronized=not unsynchronized,
        )
    with progress_bars() as progress:
        evaluation = store.evaluate(
            ref,
            sounder,
            captures=observations,
            captures_name=captures.name if captures else None,
            methods=methods,
            conditions=conditions,
            queries=queries,
            alpha=alpha,
            seed=seed,
            progress=progress,
        )
    if output_format == "table":
        print_records(map(_brief, evaluation.results), output_format)
        say(f"Gains are over {evaluation.baseline}, with 95 % intervals. Stored for {version.ref}.")
    else:
        print_records(evaluation.results, output_format)
    if report:
        from rmstore.report import render_report

        with replacing(report) as stream:
            stream.write(render_report(evaluation, version.ref).encode())
        say(f"Wrote {report}.")
    if bound_map:
        _draw_bound(evaluation, bound_map)


def _require_writable(report: Path | None, bound_map: Path | None) -> None:
    """Check the paths now, so that a mistake does not surface after minutes of work."""
    for path in filter(None, (report, bound_map)):
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"{path} cannot be written. Name a file in a folder that exists.")
    if bound_map and bound_map.suffix.lower() not in _PICTURE_ENDINGS:
        raise InputError(f"{bound_map} has no known ending. Name it .png, .svg or .pdf.")


def _sounder(
    store: "Store",
    ref: str,
    like: Path | None,
    csi: bool,
    panel: PanelOptions,
    layout: ObservationLayout,
) -> Sounder | None:
    """Return the sounder to simulate, or None for the store's default."""
    from localizer.inference.choice import serving

    if not like:
        return panel.sounder(Sounder.csi() if csi and panel.panel is None else None)
    if csi:
        raise click.UsageError("--like and --csi both choose the sounder. Give one of them.")
    sounder = panel.sounder(read_sounder(like, layout=layout))
    # A file that does not describe its antennas is from the panel that `locate` would assume.
    if sounder and sounder.kind == "csi" and sounder.panel is None:
        models = serving(store.trained(ref), sounder)
        return replace(sounder, panel=models[0].sounder.panel) if models else sounder
    return sounder


def _described(captures: Observations, panel: PanelOptions) -> Observations:
    """Give the captures the panel of `--panel`. A file that describes it keeps its port order."""
    sounder = panel.sounder(captures.sounder)
    if isinstance(captures, Csi) and captures.panel is None and sounder and sounder.panel:
        return captures.with_panel(sounder.panel)
    return captures


def _draw_bound(evaluation: "Evaluation", path: Path) -> None:
    from rmstore.pictures.saving import save_figure
    from rmstore.report.bound_map import bound_maps

    assert evaluation.bound is not None
    save_figure(bound_maps(evaluation.bound, evaluation.conditions), path)
    say(f"Wrote {path}.")


def _brief(result: "Result") -> dict[str, object]:
    """Return the columns that fit a terminal. CSV and JSON output have all of them."""
    shown = ("median_m", "p90_m", "bound_m", "hit_rate", "coverage", "radius_m")
    return {
        "condition": str(result.condition),
        "method": result.method,
        **{name: Decimal(f"{getattr(result, name):.2f}") for name in shown},
        "time_ms": Decimal(f"{1000 * result.time_per_fix_s:.2f}"),
        "median_gain_m": f"{result.median_gain_m:5.1f} "
        f"[{result.median_gain_low_m:.1f}, {result.median_gain_high_m:.1f}]",
        "p90_gain_m": f"{result.p90_gain_m:5.1f} "
        f"[{result.p90_gain_low_m:.1f}, {result.p90_gain_high_m:.1f}]",
    }
