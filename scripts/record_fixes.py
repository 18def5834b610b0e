"""Record models and their fixes, which every later release must give again.

    python -m scripts.record_fixes

Each file in tests/release/fixes is named after a method, its engine and a kind of observation.
A file that exists is never written again. The recorded database covers the common cases from
storage onwards; these files cover the branches of the numerics that it does not reach.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import localizer
from localizer import Condition, Observations, Panel, Sounder, Trained
from localizer.methods.engines import newest_engine, why_not_served
from tests.release import recordings
from tests.scenes import courtyard

FOLDER = Path(__file__).resolve().parents[1] / "tests" / "release" / "fixes"

# Columns, rows and spacing in metres. Above 8,192 cells the likelihood screens before it scans.
_SMALL_MAP, _LARGE_MAP = (20, 16, 1.0), (100, 90, 0.5)
_CONDITIONS = (
    Condition(snr_db=15),
    Condition(snr_db=15, synchronized=False),
    Condition(snr_db=20, snapshots=1),
)
_POWER = Sounder()
_UNALIGNED = replace(_POWER, first_arrival_aligned=False, has_profile=False)
_CSI = Sounder.csi(antennas=8, subcarriers=64)
_LONG_COMB = Sounder.csi(antennas=4, subcarriers=1100)  # Preparation shortens it to a third.
_PANEL = Sounder.csi(
    panel=Panel.grid(
        2, 2, 2, row_spacing_wavelengths=1.6, element_pattern="tr38901", downtilt_deg=8
    ),
    subcarriers=64,
)
_SOUNDERS = {"power": _UNALIGNED, "csi": _CSI, "long-comb": _LONG_COMB, "panel": _PANEL}
# These get measured radii, a turned array, and a model that doubts its map.
_CALIBRATED = (_CSI, _PANEL)


def main() -> None:
    for method in ("likelihood", "palm"):
        for kind, sounder in _SOUNDERS.items():
            if why_not_served(method, sounder):
                continue
            path = FOLDER / f"{method}-{newest_engine(method, sounder).number}-{kind}.npz"
            if not path.exists():
                trained = _trained(method, sounder)
                recordings.write(path, trained, list(_batches(trained)))
                print(f"Wrote {path.name}: {path.stat().st_size:,} bytes")


def _trained(method: str, sounder: Sounder) -> Trained:
    radio_map = recordings.courtyard_map(_SMALL_MAP)
    conditions = None if sounder.kind == "power" else _CONDITIONS  # None covers both alignments.
    trained = localizer.train(radio_map, sounder, method, conditions=conditions)
    if sounder not in _CALIBRATED:
        return trained
    captures = _observe(_SMALL_MAP, sounder, _CONDITIONS[0], 150, seed=0)
    return localizer.recalibrate(radio_map, trained, [captures])


def _batches(trained: Trained) -> Iterator[recordings.Batch]:
    sounders = {"": trained.sounder}
    if trained.sounder.kind == "power":
        sounders = {"unaligned, ": _UNALIGNED, "aligned, ": _POWER}
    is_long = trained.sounder == _LONG_COMB
    for shape in [_SMALL_MAP] if is_long else [_SMALL_MAP, _LARGE_MAP]:
        locating = localizer.Localizer(recordings.courtyard_map(shape), [trained])
        for alignment, sounder in sounders.items():
            for seed, condition in enumerate(_CONDITIONS, start=1):
                if is_long:
                    condition = replace(condition, snapshots=1)
                observations = _observe(shape, sounder, condition, 2 if is_long else 3, seed)
                fixes = locating.locate_all(observations)
                yield recordings.Batch(
                    f"{alignment}{condition}, {shape[0] * shape[1]} cells",
                    shape,
                    observations,
                    {name: getattr(fixes, name) for name in recordings.FIX_COLUMNS},
                )


def _observe(
    shape: tuple[int, int, float], sounder: Sounder, condition: Condition, count: int, seed: int
) -> Observations:
    """From between the cells. For `_CALIBRATED`, the array is turned and the walls are moved."""
    rng, (columns, rows, spacing_m) = np.random.default_rng(seed), shape
    xy_m = (20, -5) + spacing_m * rng.uniform(1, (columns - 2, rows - 2), (count, 2))
    is_off = sounder in _CALIBRATED
    world = localizer.build_map(
        courtyard(xy_m=xy_m, wall_shift_m=0.3 * is_off), boresight_deg=2.0 * is_off
    )
    return recordings.compacted(
        localizer.simulate(world, np.arange(count), sounder, condition, rng)
    )


if __name__ == "__main__":
    main()
