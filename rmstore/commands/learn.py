"""rmstore learn"""

import shlex
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import click
import numpy as np

from localizer.learning.records import DEFAULT_POSITION_SIGMA_M, Learning
from rmstore.commands.support.findings import hardware_findings
from rmstore.commands.support.observation_options import layout_options, read_checked
from rmstore.commands.support.options import seed_option, since_option, until_option
from rmstore.commands.support.output import format_option, print_records
from rmstore.commands.support.session import open_store, progress_bars, say
from rmstore.formats.observations.layout import ObservationLayout


@click.command()
@click.argument("ref", metavar="STATION@V")
@click.argument("files", metavar="[FILE]...", nargs=-1, type=Path)
@click.option(
    "--from-log",
    is_flag=True,
    help="Instead of files, take the station's kept observations that have true positions.",
)
@since_option
@until_option
@click.option(
    "--position-sigma-m",
    type=float,
    default=DEFAULT_POSITION_SIGMA_M,
    show_default=True,
    help="The labels' error along each axis. The default is for RTK; plain GPS has 1.5 to 3.",
)
@click.option("--note", default="", help="Free text, kept with the version.")
@layout_options
@seed_option
@format_option
def learn(
    ref: str,
    files: Sequence[Path],
    from_log: bool,
    since: datetime | None,
    until: datetime | None,
    position_sigma_m: float,
    note: str,
    layout: ObservationLayout,
    seed: int,
    output_format: str,
) -> None:
    """Store the station's next version: V, corrected by CSI with known positions (x_m and y_m).

    Paths are moved, faded and added to match the captures. A quarter of the positions is held out,
    to calibrate the new version and to compare it with V. V must be trained for these captures.
    What is live does not change until the new version is promoted.
    """
    if from_log == bool(files):
        raise click.UsageError("Give either observation files or --from-log.")
    if files and (since or until):
        raise click.UsageError("--since and --until choose from the log. Use them with --from-log.")
    captures = [read_checked(file, layout) for file in files]
    store = open_store()
    ref = store.version(ref).ref
    with progress_bars() as progress:
        version, learning = store.learn(
            ref,
            captures or store.labelled_observations(ref, since=since, until=until),
            position_sigma_m=position_sigma_m,
            source_name=", ".join(file.name for file in files) or "the log",
            note=note,
            seed=seed,
            progress=progress,
        )
    for sentence in hardware_findings(learning.trained):
        say(sentence)
    say(f"Learned from {learning.captures:,} captures, and added {learning.added_rays:,} rays.")
    rows = [
        {
            "version": name,
            "map": kind,
            "held_out": len(error_m),
            "median_m": float(np.median(error_m)),
            "p90_m": float(np.quantile(error_m, 0.9)),
        }
        for name, kind, error_m in (
            (ref, "calibrated", learning.before_m),
            (version.ref, "learned", learning.after_m),
        )
    ]
    print_records(rows, output_format)
    say(_verdict(learning, shlex.quote(ref), shlex.quote(version.ref)))


def _verdict(learning: Learning, old: str, new: str) -> str:
    if learning.has_helped:
        return (
            f"Learning helped on the held-out captures. `rmstore diff {old} {new} --plot FILE.png` "
            f"shows what changed, and `rmstore promote {new}` makes it live."
        )
    return (
        f"Learning did not help: on the held-out captures, {new} is not clearly better than {old} "
        "would be after `rmstore calibrate`. The map may be right already, the captures too few, "
        f"or their positions worse than the stated {learning.position_sigma_m:g} m "
        f"(--position-sigma-m). {new} is stored all the same."
    )
