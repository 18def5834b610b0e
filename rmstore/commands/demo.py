"""rmstore demo"""

from pathlib import Path

import click

from localizer.inference.fix import Fixes
from rmstore.commands.support.output import print_records, print_rows
from rmstore.commands.support.session import open_store, progress_bars, say
from rmstore.demo import tour
from rmstore.demo.scene import BORESIGHT_DEG, load_scene
from rmstore.formats import write_ray_table

_FIXES_PRINTED, _FIXES_DRAWN = 5, 90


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
@click.option("--network", is_flag=True, help="Follow a walking phone with three stations instead.")
def demo(picture: Path, write_survey: Path | None, network: bool = False) -> None:
    """Ingest the bundled scene as station `demo`, train, promote, locate and query the log.

    The map is every other receiver of a ray-traced square in Florence. Observations are simulated
    from the receivers in between. To save time, fewer conditions are calibrated than
    `rmstore train demo@1` does.
    """
    if network and write_survey:
        raise click.UsageError("--write-survey writes the one-station scene. Leave out --network.")
    if network:
        _show_network(picture)
        return
    if write_survey:
        survey = load_scene()
        write_ray_table(write_survey, survey)
        position = ",".join(f"{value:g}" for value in survey.station_position_m or ())
        say(
            f"Wrote {write_survey}. Ingest it with --station-position={position} "
            f"--boresight-deg={BORESIGHT_DEG:g}"
        )
        return
    store = open_store()
    say("The likelihood method comes first. Most of its time goes into compiling, once.")
    with progress_bars() as progress:
        demo_tour = tour.Tour(store, progress)
        fixes = demo_tour.release("likelihood", progress)
    accuracy = _show_first_results(demo_tour, fixes, picture)
    say("\nTraining PALM now, which takes a few minutes. The station is usable already.")
    with progress_bars() as progress:
        accuracy.append(demo_tour.accuracy(demo_tour.release("palm", progress)))
    click.echo("\nThe same receivers, with PALM added:\n")
    print_records(accuracy, "table")
    click.echo(f'\n$ rmstore sql "{tour.LOG_QUERY}"\n')
    logged = store.sql(tour.LOG_QUERY)
    print_rows(logged.columns, logged.rows, "table")
    say("\nThe database keeps running until `rmstore db stop`.")


def _show_first_results(demo_tour: tour.Tour, fixes: Fixes, picture: Path) -> list[tour.Accuracy]:
    """Print a few fixes, draw more of them, and print their accuracy beside the baselines'."""
    from rmstore.pictures.fixes import save_fixes

    true_xy_m = demo_tour.observations.true_xy_m
    click.echo(
        f"\n{demo_tour.ref} is live, with {len(demo_tour.radio_map):,} cells. It has located "
        f"{len(fixes)} receivers that are not in its map,\nsimulated at "
        f"{tour.CONDITION.snr_db:g} dB with {tour.CONDITION.snapshots} snapshots. The first are:\n"
    )
    rows = [
        (fix.x_m, fix.y_m, fix.radius_m, fix.status, *true_xy_m[row].tolist())
        for row, fix in enumerate(fixes.take(slice(_FIXES_PRINTED)))
    ]
    print_rows(("x_m", "y_m", "radius_m", "status", "true_x_m", "true_y_m"), rows, "table")
    drawn = slice(_FIXES_DRAWN)
    title = f"Held-out receivers located from one station ({fixes.method}, simulated)"
    save_fixes(demo_tour.radio_map, fixes.take(drawn), true_xy_m[drawn], title, picture)
    say(f"\nDrew the fixes in {picture}.")
    click.echo(
        "\nThe circles should hold 90 % of the true positions. The two baselines pick the cell "
        "that\ncorrelates best, without the clock and with it:\n"
    )
    accuracy = [*demo_tour.baselines(), demo_tour.accuracy(fixes)]
    print_records(accuracy, "table")
    return accuracy


def _show_network(picture: Path) -> None:
    from localizer.evaluation.scenes.positions import SceneResult
    from rmstore.demo.network import tour as network
    from rmstore.pictures.walk import save_walk

    store, captures = open_store(), network.capture_walk()
    say("Training three stations, and then their scene. The first run also compiles.")
    with progress_bars() as progress:
        network.release_stations(store, progress)
        by_method = network.follow(store, captures, progress)
    click.echo(
        f"\n{', '.join(captures.by_station)} are live in the scene {network.SCENE}.\n"
        "A simulated phone walked past them and sent one snapshot a second. Its clock is off by\n"
        "about 150 ns, drifts and jumps. The circles should hold 90 % of the true positions:\n"
    )
    true_xy_m = captures.true_xy_m
    print_records([SceneResult.of(*one, true_xy_m) for one in by_method.items()], "table")
    maps = [store.localizer(name).radio_map for name in captures.by_station]
    title = "A phone walks round a block in Florence, past three stations (simulated)"
    save_walk(maps, true_xy_m, by_method, title, picture)
    say(f"\nDrew the walk in {picture}. The database keeps running until `rmstore db stop`.")
