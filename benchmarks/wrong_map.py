"""Measures how much accuracy a wrong map loses, and how much calibration and learning recover."""

import click
import numpy as np
from scipy.spatial import KDTree

from localizer import (
    Condition,
    Localizer,
    Observations,
    RadioMap,
    Sounder,
    build_map,
    learn,
    recalibrate,
    simulate,
    train,
)
from localizer.arrays import Ints
from localizer.evaluation.partition import hold_out
from localizer.radio.simulation import as_received
from rmstore.formats import read_survey

CONDITIONS = (Condition(snr_db=20), Condition(snr_db=10))
CAPTURES = 1000
QUERIES = 600


@click.command()
@click.argument("world_path", metavar="WORLD")
@click.argument("map_path", metavar="MAP")
@click.option("--tx", help="The files' own name for the station.")
@click.option("--boresight-deg", default=0.0)
@click.option(
    "--turn-deg",
    default=0.0,
    help="Turn the real array by this angle. Give one survey twice to measure only that.",
)
@click.option("--subcarriers", default=128)
def main(
    world_path: str,
    map_path: str,
    tx: str | None,
    boresight_deg: float,
    turn_deg: float,
    subcarriers: int,
) -> None:
    """Locate receivers of one survey on the map of another, as it is, calibrated and learned.

    The map keeps one colour of a checkerboard. Captures and queries are different receivers of the
    other colour.
    """
    world, mapped = (read_survey(path, tx=tx).survey for path in (world_path, map_path))
    radio_map, _ = hold_out(build_map(mapped, boresight_deg=boresight_deg))
    true_map = build_map(world, boresight_deg=boresight_deg)
    seen = build_map(world, boresight_deg=boresight_deg + turn_deg)
    in_map = KDTree(radio_map.xy_m).query(seen.xy_m)[0] < 0.01
    cells = np.random.default_rng(0).permutation(np.flatnonzero(~in_map))
    queries, captures = cells[:QUERIES], cells[QUERIES : QUERIES + CAPTURES]

    sounder = Sounder.csi(subcarriers=subcarriers)
    right_map = true_map.take(in_map)
    right, before = (
        train(one, sounder, "likelihood", conditions=CONDITIONS) for one in (right_map, radio_map)
    )
    labelled = drive_test(seen, captures, sounder)
    after = recalibrate(radio_map, before, labelled)
    learned = learn(radio_map, before, labelled)
    right_learned = learn(right_map, right, drive_test(true_map, captures, sounder))
    print(f"{len(radio_map)} cells, {len(captures)} captures, {len(queries)} queries")
    print(after.calibration.correction)
    print("| Condition | Map | Median (m) | p90 (m) | Coverage | Median radius (m) | Flagged |")
    print("|---|---|---|---|---|---|---|")
    for condition in CONDITIONS:
        for name, localizer, source in (
            ("right", Localizer(right_map, [right]), true_map),
            (
                "right, learned",
                Localizer(right_learned.radio_map, [right_learned.trained]),
                true_map,
            ),
            ("wrong", Localizer(radio_map, [before]), seen),
            ("wrong, calibrated", Localizer(radio_map, [after]), seen),
            ("wrong, learned", Localizer(learned.radio_map, [learned.trained]), seen),
        ):
            figures = _figures(localizer, observe(source, queries, sounder, condition))
            print(f"| {condition} | {name} | {figures} |", flush=True)


def drive_test(world: RadioMap, cells: Ints, sounder: Sounder) -> list[Observations]:
    """A labelled capture of each cell. The conditions take turns."""
    return [observe(world, cells[n::2], sounder, one) for n, one in enumerate(CONDITIONS)]


def observe(world: RadioMap, cells: Ints, sounder: Sounder, condition: Condition) -> Observations:
    return as_received(simulate(world, cells, sounder, condition, np.random.default_rng(cells[0])))


def _figures(localizer: Localizer, observations: Observations) -> str:
    fixes = localizer.locate_all(observations)
    error_m = np.linalg.norm(fixes.xy_m - observations.true_xy_m, axis=1)
    figures = (
        *np.quantile(error_m, [0.5, 0.9]),
        np.mean(error_m <= fixes.radius_m),
        np.median(fixes.radius_m),
        np.mean(fixes.status != "ok"),
    )
    return " | ".join(f"{figure:.2f}" for figure in figures)


if __name__ == "__main__":
    main()
