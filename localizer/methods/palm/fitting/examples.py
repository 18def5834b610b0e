"""Makes training examples: atoms from simulated observations, labelled as real or spurious."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from localizer.arrays import Bools, Floats
from localizer.methods.palm.front_end.super_resolution import Candidates, super_resolve
from localizer.methods.palm.front_end.verifier import MAX_SNAPSHOTS, SNR_RANGE_DB, features_of
from localizer.methods.palm.matching.assignment import assign
from localizer.methods.palm.matching.paths import AxisPaths, MapPaths
from localizer.methods.palm.settings import FrontEndSettings
from localizer.methods.palm.window import Window, windows_of
from localizer.preparation.cleaning import simulate_prepared
from localizer.progress import Progress
from localizer.radio.sounder import Condition

REAL_WITHIN = 0.45  # resolution bins; an atom this close to a path is that path
REAL_WITHIN_DB = 10.0
_RENDERS_PER_CELL = 3
_RENDERS = (240, 4000)  # The least and the most observations that are simulated.
_BATCH = 12
_OWN_SHARE = 0.7  # This share of the examples follows the sounder in alignment and in profile.
_MAX_DELAYS = 256  # Longer records cost more and teach no more.


class Examples(NamedTuple):
    """The labelled atoms and paths of many observations, on one axis."""

    features: Floats  # [atom, feature]
    real: Bools  # [atom]
    error: Floats  # [real atom]: its position minus that of its path
    scale: Floats  # [real atom]: the size of error that the front end expected
    detected: Bools  # [path in view]
    detection_features: Floats  # [path in view, level_db | snr_db | log snapshots]
    span: Floats  # [observation], in resolution bins


@dataclass(frozen=True)
class _Truth:
    position: Floats  # [path]
    level_db: Floats  # [path]
    span: float
    around: float  # The period if the axis is a circle, or else infinite.


def random_condition(rng: np.random.Generator) -> Condition:
    """Draw a condition. Low SNRs and few snapshots are favoured, since they are the hardest."""
    snr_db = rng.triangular(SNR_RANGE_DB[0], 7.0, SNR_RANGE_DB[1] + 3)
    snapshots = rng.choice([1, 2, 4, 8, 16, MAX_SNAPSHOTS], p=[0.27, 0.1, 0.38, 0.1, 0.12, 0.03])
    return Condition(snr_db=float(snr_db), snapshots=int(snapshots))


def mostly(usual: bool, rng: np.random.Generator) -> bool:
    """Return `usual` most of the time, and else its opposite.

    Users' files may differ from the sounder that was trained for, so training sees both kinds.
    """
    return usual == (rng.random() < _OWN_SHARE)


def labelled_atoms(
    paths: MapPaths, settings: FrontEndSettings, rng: np.random.Generator, progress: Progress
) -> tuple[Examples, Examples]:
    """Simulate observations of the map's cells, and return the delay and the angle examples."""
    count = int(np.clip(_RENDERS_PER_CELL * len(paths), *_RENDERS)) // _BATCH * _BATCH
    delay, angle = [], []
    for row, window in _renders(paths, count, rng):
        delay_atoms, angle_atoms = super_resolve(window, settings)
        delay.append(_label(delay_atoms, _delay_truth(paths, row, window), window, "delay"))
        beams = float(len(window.power))
        truth = _Truth(*_paths_of_row(paths.angle, row), beams, beams)
        angle.append(_label(angle_atoms, truth, window, "angle"))
        if len(delay) % _BATCH == 0:
            progress("Training PALM's verifiers", len(delay), count)
    return _joined(delay), _joined(angle)


def _renders(paths: MapPaths, count: int, rng: np.random.Generator) -> Iterator[tuple[int, Window]]:
    """Yield rows of the map with a simulated window of each.

    The clock is perfect, so the place of each true path in the window is known exactly.
    """
    sounder = replace(paths.sounder, clock_sigma_s=0.0)
    if sounder.kind == "csi" and sounder.delay_count > _MAX_DELAYS:
        spacing_hz = sounder.bandwidth_hz / (_MAX_DELAYS // 2)
        sounder = replace(sounder, subcarrier_spacing_hz=spacing_hz, delay_count=_MAX_DELAYS)
    for rows in rng.integers(len(paths), size=(count // _BATCH, _BATCH)):
        varied = sounder
        if sounder.kind == "power":
            varied = replace(
                sounder,
                first_arrival_aligned=mostly(sounder.first_arrival_aligned, rng),
                has_profile=mostly(sounder.has_profile, rng),
            )
        cells, condition = paths.cell[rows], random_condition(rng)
        observations = simulate_prepared(paths.radio_map, cells, varied, condition, rng)
        yield from zip(rows, windows_of(observations, sounder, paths.expected_s), strict=True)


def _paths_of_row(paths: AxisPaths, row: int) -> tuple[Floats, Floats]:
    own = slice(paths.offsets[row], paths.offsets[row + 1])
    return paths.position[own], paths.level_db[own]


def _delay_truth(paths: MapPaths, row: int, window: Window) -> _Truth:
    lag, level_db = _paths_of_row(paths.delay, row)
    after = lag + paths.first_arrival[row] - window.trigger - window.start
    if window.period:
        after %= window.period
    span = window.stop - window.start
    seen = (after >= 0) & (after < span)
    return _Truth(after[seen] + window.start, level_db[seen], span, math.inf)


def _label(atoms: Candidates, truth: _Truth, window: Window, axis: str) -> Examples:
    error = atoms.position - truth.position[:, None]  # [path, atom]
    if math.isfinite(truth.around):
        error -= truth.around * np.rint(error / truth.around)
    # The power must match too, or noise that happens to lie on a path would count as that path.
    off_db = 10 * np.log10(atoms.power) - window.snr_db - truth.level_db[:, None]
    closeness = np.where(abs(off_db) < REAL_WITHIN_DB, REAL_WITHIN - abs(error), 0.0)
    _, atom_of = assign(closeness * (1 + atoms.power / atoms.power.max(initial=1e-9)))
    detected = atom_of >= 0
    real = np.zeros(len(atoms.power), bool)
    real[atom_of[detected]] = True
    detection_features = np.empty((len(detected), 3))
    detection_features[:] = 0, np.clip(window.snr_db, *SNR_RANGE_DB), math.log(window.snapshots)
    detection_features[:, 0] = truth.level_db
    return Examples(
        features=features_of(atoms, window, axis),
        real=real,
        error=error[detected, atom_of[detected]],
        scale=atoms.scale[atom_of[detected]],
        detected=detected,
        detection_features=detection_features,
        span=np.array([truth.span]),
    )


def _joined(parts: list[Examples]) -> Examples:
    return Examples(*(np.concatenate(column) for column in zip(*parts, strict=True)))
