"""Error against the length of a drive test: calibrated, learned, and by fingerprints alone.

python -m benchmarks.drive_test WORLD MAP --tx BS1 --boresight-deg 133
"""

from collections.abc import Sequence
from itertools import product

import click
import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from benchmarks.wrong_map import CONDITIONS, QUERIES, drive_test, observe
from localizer import Csi, Localizer, Observations, Sounder, build_map, learn, recalibrate, train
from localizer.arrays import Floats
from localizer.evaluation.partition import hold_out
from localizer.preparation.cleaning import prepare
from localizer.preparation.comb import beam_delay_power
from rmstore.formats import read_survey
from tests.panels import error_m

COUNTS = (50, 100, 200, 450, 900, 1800)
# What fingerprinting may choose from: the power over noise that counts, by how many half bins each
# delay is blurred for the clock's sake, and the number of neighbours.
_FLOORS, _BLURS, _NEIGHBOURS = (1.5, 2.5, 3.5), (0.5, 1.5, 3.0), (1, 3, 5)


@click.command()
@click.argument("world_path", metavar="WORLD")
@click.argument("map_path", metavar="MAP")
@click.option("--tx", help="The files' own name for the station.")
@click.option("--boresight-deg", default=0.0)
def main(world_path: str, map_path: str, tx: str | None, boresight_deg: float) -> None:
    """Locate the queries of `benchmarks.wrong_map` at 20 dB, after drive tests of several lengths.

    The labelled captures come from any receivers of WORLD but the queries.
    """
    world, mapped = (
        build_map(read_survey(path, tx=tx).survey, boresight_deg=boresight_deg)
        for path in (world_path, map_path)
    )
    radio_map, sounder = hold_out(mapped)[0], Sounder.csi(subcarriers=128)
    between = np.flatnonzero(KDTree(radio_map.xy_m).query(world.xy_m)[0] >= 0.01)
    asked = np.random.default_rng(0).permutation(between)[:QUERIES]
    others = np.random.default_rng(1).permutation(np.setdiff1d(np.arange(len(world)), asked))
    queries = observe(world, asked, sounder, CONDITIONS[0])
    trained = train(radio_map, sounder, "likelihood", conditions=CONDITIONS)
    print(
        "| Captures | Fingerprints | Calibrated | Learned | Coverage, learned |\n"
        + "|---" * 5
        + "|"
    )
    for count in COUNTS:
        labelled = drive_test(world, others[:count], sounder)
        learning = learn(radio_map, trained, labelled)
        calibrated = Localizer(radio_map, [recalibrate(radio_map, trained, labelled)])
        fixes = Localizer(learning.radio_map, [learning.trained]).locate_all(queries)
        errors_m = (
            _fingerprint_errors_m(labelled, queries),
            error_m(calibrated.locate_all(queries), queries),
            error_m(fixes, queries),
        )
        cells = [f"{np.median(one):.2f} / {np.quantile(one, 0.9):.1f}" for one in errors_m]
        coverage = np.mean(errors_m[-1] <= fixes.radius_m)
        print(f"| {count:,} | {' | '.join(cells)} | {coverage:.2f} |", flush=True)


def _fingerprint_errors_m(labelled: Sequence[Observations], queries: Observations) -> Floats:
    """Weighted nearest neighbours, with the settings that do best on these very queries."""
    known = Observations.concatenate(labelled)
    tried = []
    for floor, blur in product(_FLOORS, _BLURS):
        likeness = _fingerprints(queries, floor, blur) @ _fingerprints(known, floor, blur).T
        for count in _NEIGHBOURS:
            nearest = np.argsort(-likeness, axis=1)[:, :count]
            weight = np.exp(20 * np.take_along_axis(likeness, nearest, axis=1))[..., None]
            xy_m = (weight * known.true_xy_m[nearest]).sum(axis=1) / weight.sum(axis=1)
            tried.append(np.linalg.norm(xy_m - queries.true_xy_m, axis=1))
    return min(tried, key=lambda errors_m: np.quantile(errors_m, [0.5, 0.9]).prod())


def _fingerprints(captures: Observations, floor: float, blur: float) -> Floats:
    """[capture, beam × delay] of unit length: the amplitude above the noise, on absolute delays."""
    prepared = prepare(captures).observations
    assert isinstance(prepared, Csi)
    power = beam_delay_power(prepared.csi, 2 * len(prepared.frequency_hz))
    blurred = gaussian_filter1d(np.maximum(power - floor, 0), blur, mode="wrap")
    amplitude = np.sqrt(blurred).reshape(len(power), -1)
    return amplitude / np.linalg.norm(amplitude, axis=1, keepdims=True).clip(1e-9)


if __name__ == "__main__":
    main()
