"""rmstore demo"""

from pathlib import Path

import click

from rmstore.commands.support.output import print_records, print_rows
from rmstore.commands.support.session import open_store, progress_bars, say
from rmstore.demo import tour
from rmstore.demo.scene import BORESIGHT_DEG, load_scene
from rmstore.formats import write_ray_table

_FIXES_DRAWN = 90


@click.command()
@click.option(
    "--plot",
    "picture",
    metavar="FILE.png",
    type=Path,
    default="rmstore-demo.png",
    show_default=True,
    help="Where to draw the fixes.",
)
@click.option(
    "--write-survey",
    metavar="FILE.csv",
    type=Path,
    help="Only write the bundled scene as a ray table, to try other commands on.",
)
def demo(picture: Path, write_survey: Path | None) -> None:
    """Ingest the bundled scene as station `demo`, train, promote, locate and query the log.

    The map is every other receiver of a ray-traced square in Florence. Observations are simulated
    from the receivers in between. Only seven conditions are calibrated; `rmstore train demo@1`
    covers them all.
    """
    if write_survey:
        survey = load_scene()
        write_ray_table(write_survey, survey)
        position = ",".join(f"{value:g}" for value in survey.station_position_m or ())
        say(
            f"Wrote {write_survey}. Ingest it with --station-position={position} "
            f"--boresight-deg={BORESIGHT_DEG:g}"
        )
        return
    from rmstore.pictures.fixes import save_fixes

    store = open_store()
    say("This takes about three minutes, most of it for compiling and for training PALM.")
    with progress_bars() as progress:
        done = tour.run_tour(store, progress)
    click.echo(
        f"\n{done.ref} is live, with {len(done.radio_map):,} cells. {len(done.fixes)} held-out "
        f"receivers,\nsimulated at {tour.CONDITION.snr_db:g} dB with {tour.CONDITION.snapshots} "
        "snapshots. The circles should cover 90 %.\nThe baselines pick the cell that correlates "
        "best, without the clock and with it:\n"
    )
    print_records(done.accuracy, "table")
    click.echo(f'\n$ rmstore sql "{tour.LOG_QUERY}"\n')
    logged = store.sql(tour.LOG_QUERY)
    print_rows(logged.columns, logged.rows, "table")
    shown = slice(_FIXES_DRAWN)
    title = f"Held-out receivers located from one station ({done.fixes.method}, simulated)"
    save_fixes(
        done.radio_map, done.fixes.take(shown), done.observations.true_xy_m[shown], title, picture
    )
    say(f"\nDrew the fixes in {picture}. The database keeps running until `rmstore db stop`.")
