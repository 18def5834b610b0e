"""rmstore train, rmstore calibrate"""

import shlex
from collections.abc import Sequence
from pathlib import Path

import click

from localizer.calibration.records import Trained
from localizer.radio.sounder import Sounder
from rmstore.commands.support.findings import findings
from rmstore.commands.support.observation_options import layout_options, read_checked
from rmstore.commands.support.options import (
    like_option,
    method_option,
    scheduler_option,
    seed_option,
)
from rmstore.commands.support.output import format_option, print_records
from rmstore.commands.support.panel_options import PanelOptions, panel_options
from rmstore.commands.support.session import open_store, progress_bars, say
from rmstore.formats.observations.layout import ObservationLayout
from rmstore.store import Training
from rmstore.store.models.reference_error import reference_error

_CORRECTIONS = ("pointing_deg", "delay_offset_s", "tilt_deg")


@click.command()
@click.argument("ref", metavar="[STATION@V]", required=False)
@click.option("--all", "every", is_flag=True, help="Train every version that lacks a model.")
@scheduler_option
@like_option
@panel_options
@layout_options
@method_option("Train only this method.")
@seed_option
@format_option
def train(
    ref: str | None,
    every: bool,
    scheduler: str | None,
    like: Path | None,
    panel: PanelOptions,
    layout: ObservationLayout,
    method: str | None,
    seed: int,
    output_format: str,
) -> None:
    """Fit and calibrate a version's models for a sounder.

    One training covers every SNR and snapshot count, with a round-trip clock, a phone's clock
    or none. Files that do not describe their antennas then use the panel that was trained. The
    new models go live only when the version is promoted.
    """
    if every == (ref is not None) or (scheduler and not every):
        raise click.UsageError("Give either STATION@V or --all. Only --all takes --scheduler.")
    sounder = panel.chosen(like, layout)
    if ref is None:
        _train_all(sounder, method, seed, scheduler, output_format)
        return
    store = open_store()
    ref = store.version(ref).ref
    with progress_bars() as progress:
        trained = store.train(ref, sounder, method=method, seed=seed, progress=progress)
    _report(ref, trained, output_format)


@click.command()
@click.argument("ref", metavar="STATION@V")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=Path)
@layout_options
@method_option("Recalibrate only this method.")
@seed_option
@format_option
def calibrate(
    ref: str,
    files: Sequence[Path],
    layout: ObservationLayout,
    method: str | None,
    seed: int,
    output_format: str,
) -> None:
    """Recalibrate on observations with known positions (x_m and y_m).

    Fits the antennas' pointing and tilt, each port's gain and phase, the station's delay and how
    far to trust the map, and then measures the radius on other positions. What is live does not
    change until the version is promoted.
    """
    captures = [read_checked(file, layout) for file in files]
    store = open_store()
    ref = store.version(ref).ref
    with progress_bars() as progress:
        trained = store.calibrate(ref, captures, method=method, seed=seed, progress=progress)
    for one in trained:
        say(f"{one.method} for {one.sounder}:")
        for sentence in findings(one):
            say(f"  {sentence}")
    _report(ref, trained, output_format)


def _train_all(
    sounder: Sounder | None,
    method: str | None,
    seed: int,
    scheduler: str | None,
    output_format: str,
) -> None:
    store = open_store()
    with progress_bars() as progress:
        trainings = store.train_all(
            sounder, method=method, seed=seed, scheduler=scheduler, progress=progress
        )
    print_records(trainings, output_format, Training)
    if failed := [one for one in trainings if one.outcome == "failed"]:
        raise click.ClickException(
            f"{len(failed)} of {len(trainings)} trainings failed. What finished is stored, and the "
            f"same command resumes. {failed[0].station}@{failed[0].version}: {failed[0].error}"
        )
    say("Stored. What is live has not changed." if trainings else "No version lacks a model.")


def _report(ref: str, trained: Sequence[Trained], output_format: str) -> None:
    rows = [
        {
            "method": one.method,
            "sounder": str(one.sounder),
            "basis": one.calibration.basis,
            **vars(reference_error(one)),
            "typical_error_m": one.calibration.typical_error_m,
            **{name: getattr(one.calibration.correction, name) for name in _CORRECTIONS},
        }
        for one in trained
    ]
    print_records(rows, output_format)
    is_measured = trained[0].calibration.basis == "measured"
    source = "held-out captures" if is_measured else "simulated fixes of held-out cells"
    say(
        f"median_m and p90_m are the errors of {source} under at_condition. "
        "typical_error_m averages all conditions, and serves only to rank the methods."
    )
    say(f"Stored. `rmstore promote {shlex.quote(ref)}` makes it live.")
