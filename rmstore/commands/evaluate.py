"""The `evaluate` command, which measures a map version's accuracy beside the baselines."""

import os
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING

import click

from localizer.evaluation.systems import DEFAULT_METHODS, SYSTEMS
from localizer.radio.sounder import Condition
from rmstore.commands.support.options import (
    alpha_option,
    chosen_sounder,
    csi_option,
    like_option,
    seed_option,
    unsynchronized_option,
)
from rmstore.commands.support.output import format_option, print_records
from rmstore.commands.support.session import open_store, progress_bars, say
from rmstore.errors import InputError
from rmstore.formats.files.saving import replacing
from rmstore.formats.observations.observation_file import read_observations

if TYPE_CHECKING:
    from localizer.evaluation.results import Result


@click.command(epilog=f"Methods: {', '.join(SYSTEMS)}.")
@click.argument("ref", metavar="STATION@V")
@click.option("--report", metavar="FILE.html", type=Path, help="Also write a page with charts.")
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
@click.option(
    "--snr-db",
    type=float,
    multiple=True,
    help="An SNR to simulate. May be repeated. Default: 20 to 0 in steps of 5.",
)
@click.option(
    "--snapshots",
    type=int,
    multiple=True,
    help="A snapshot count to simulate. May be repeated. Default: 4, and also 1 at 10 dB.",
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
    report: Path | None,
    captures: Path | None,
    methods: Sequence[str],
    like: Path | None,
    csi: bool,
    snr_db: Sequence[float],
    snapshots: Sequence[int],
    unsynchronized: bool,
    queries: int | None,
    alpha: float,
    seed: int,
    output_format: str,
) -> None:
    """Measure a version's accuracy beside the baselines.

    Every other receiver is held out, and the methods are trained afresh on the rest, so the
    version need not be trained. The results go to analytics.evaluations; no fix is logged.
    """
    if report:
        _require_writable(report)
    sounder = chosen_sounder(like, csi)
    observations = read_observations(captures) if captures else None
    store = open_store()
    version = store.version(ref)
    with progress_bars() as progress:
        evaluation = store.evaluate(
            ref,
            sounder,
            captures=observations,
            captures_name=captures.name if captures else None,
            methods=methods,
            conditions=_conditions(snr_db, snapshots, not unsynchronized),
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


def _require_writable(report: Path) -> None:
    """Check the report's path now, so that a mistake does not surface after minutes of work."""
    if report.is_dir() or not os.access(report if report.exists() else report.parent, os.W_OK):
        raise InputError(f"{report} cannot be written. Name a file in a folder that exists.")


def _conditions(
    snr_db: Sequence[float], snapshots: Sequence[int], synchronized: bool
) -> list[Condition] | None:
    from localizer.evaluation.protocol import DEFAULT_CONDITIONS

    if not snr_db and not snapshots:
        unclocked = [replace(one, synchronized=False) for one in DEFAULT_CONDITIONS]
        return None if synchronized else unclocked
    return [
        Condition(snr_db=level_db, snapshots=count, synchronized=synchronized)
        for count in snapshots or [Condition.snapshots]
        for level_db in snr_db or [one.snr_db for one in DEFAULT_CONDITIONS]
    ]


def _brief(result: "Result") -> dict[str, object]:
    """Return the columns that fit a terminal. CSV and JSON output have all of them."""
    shown = ("median_m", "p90_m", "hit_rate", "coverage", "radius_m")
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
