"""Traces a grid of receivers in a Sionna RT scene."""

import os
import re
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import numpy as np

from localizer.arrays import Floats
from localizer.errors import Error, InputError
from localizer.maps.survey import Survey
from localizer.progress import Progress, silent
from rmstore.errors import FormatError
from rmstore.formats.limits import MAX_RECEIVERS, require_at_most
from rmstore.formats.sionna.paths import survey_from_paths
from rmstore.formats.survey.assembly import Window, position_of, window_of

_OLDEST_SIONNA = (2, 2)  # The first whose solver gives the same result on every run.
OLDEST_LLVM = 16  # Older ones abort the whole process while compiling Sionna 2's kernels.
# Sionna's memory grows with depth × samples × receivers; this much takes about 3 GB.
_STEPS_PER_BATCH = 40_000_000
# Sionna caps the candidate paths of a batch's receivers together, and silently drops the excess.
_CANDIDATES_PER_BATCH = 2_000_000
# Sionna tells paths apart through one hash table per batch, and a collision loses a path. At the
# table's usual size, shadowed receivers often lose their strongest path.
_HASH_SLOTS = 30_000_001
_FAR_M = 10_000.0
_PROBE = """
import drjit
if drjit.has_backend(drjit.JitBackend.CUDA): print("gpu")
elif drjit.has_backend(drjit.JitBackend.LLVM): print(drjit.detail.llvm_version()[0])
"""


@dataclass(frozen=True, kw_only=True)
class TraceSettings:
    """How to trace. Both antennas are isotropic and vertical, so no pattern ends up in the map."""

    spacing_m: float = 1.0
    height_m: float = 1.5
    follow_ground: bool = False  # `height_m` counts from the lowest surface instead of z = 0.
    indoors: bool = False  # Also trace under roofs, and through walls.
    max_depth: int = 4
    diffraction: bool = True
    samples: int = 200_000
    max_rays: int = 25
    seed: int = 0

    def __post_init__(self) -> None:
        positive = (self.spacing_m, self.samples, self.max_rays, self.max_depth + 1, self.seed + 1)
        if not (all(value > 0 for value in positive) and np.isfinite(self.height_m)):
            raise InputError(f"{self} cannot be traced. Give positive spacings and counts.")


def trace_survey(
    geometry: str | Path,
    *,
    station_position_m: Sequence[float],
    window: Window | Sequence[float],
    carrier_hz: float,
    settings: TraceSettings | None = None,
    progress: Progress = silent,
) -> Survey:
    """Traces a grid of receivers that fills the window.

    `geometry` is a Mitsuba XML file, or the name of a scene that ships with Sionna.
    """
    settings = settings or TraceSettings()
    grid_m = _grid_m(window_of(window), settings)
    station_m = position_of(station_position_m)
    rt = _import_sionna()
    loaded = _load_scene(rt, str(geometry), carrier_hz)
    loaded.add(rt.Transmitter("rmstore-station", position=list(station_m)))
    position_m = _placed_m(loaded, grid_m, settings)
    batches = _solve(rt, loaded, position_m, settings, progress)
    with _larger_hash_table(rt):
        survey = survey_from_paths(batches, carrier_hz=carrier_hz, max_rays=settings.max_rays)
    # Sionna rounds positions to single precision.
    return replace(survey, position_m=position_m, station_position_m=station_m)


def _grid_m(window: Window, settings: TraceSettings) -> Floats:
    corner_m = np.array([window.x_min_m, window.y_min_m])
    span_m = np.array([window.x_max_m, window.y_max_m]) - corner_m
    counts = np.floor(span_m / settings.spacing_m + 1e-6) + 1
    require_at_most(counts.prod(), MAX_RECEIVERS, "receivers", f"The window {window}")
    xy_m = corner_m + settings.spacing_m * np.indices(counts.astype(int)).reshape(2, -1).T
    return np.column_stack([xy_m.round(6), np.full(len(xy_m), settings.height_m)])


def _import_sionna() -> Any:
    try:
        installed = metadata.version("sionna-rt")
    except metadata.PackageNotFoundError:
        installed = "none"
    if tuple(map(int, re.findall(r"\d+", installed))) < _OLDEST_SIONNA:
        raise Error(
            f"Tracing needs Sionna RT 2.2 or later, and finds {installed}. "
            'In the checkout, run: pip install ".[trace]"'
        )
    if "sionna.rt" not in sys.modules:
        _require_backend()
    return import_module("sionna.rt")


def _require_backend() -> None:
    """Checks for a GPU or a recent LLVM, in a child process because a wrong LLVM crashes."""
    probe = subprocess.run([sys.executable, "-c", _PROBE], capture_output=True, text=True)
    found = probe.stdout.strip().rpartition("\n")[2]
    if found == "gpu" or (found.isdigit() and int(found) >= OLDEST_LLVM):
        return
    named = os.environ.get("DRJIT_LIBLLVM_PATH")
    raise Error(
        f"Tracing without a GPU needs LLVM {OLDEST_LLVM} or later, and Sionna finds "
        f"{f'LLVM {found}' if found.isdigit() else 'none'}{f' at {named}' if named else ''}. "
        "Install it (Debian: apt install libllvm19; macOS: brew install llvm) and set "
        "DRJIT_LIBLLVM_PATH to its libLLVM file."
    )


def _load_scene(rt: Any, scene: str, carrier_hz: float) -> Any:
    built_in = {k: v for k, v in vars(rt.scene).items() if str(v).endswith(".xml") and k[0] != "_"}
    if not Path(scene).is_file() and scene not in built_in:
        raise FormatError(
            f"{scene} is neither a file nor a scene of Sionna's. "
            f"Give a Mitsuba XML file or one of: {', '.join(sorted(built_in))}."
        )
    try:
        loaded = rt.load_scene(scene if Path(scene).is_file() else built_in[scene])
    except Exception as error:  # Mitsuba, its plug-ins and the XML parser each raise their own.
        raise FormatError(
            f"Sionna cannot load {scene} ({error}). Export it again with radio materials."
        ) from error
    try:
        loaded.frequency = carrier_hz
    except ValueError as error:
        raise InputError(
            f"{scene} cannot be traced at {carrier_hz:g} Hz ({error}). "
            "Give a carrier in hertz for which its materials are defined."
        ) from error
    element = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    loaded.tx_array = loaded.rx_array = element
    return loaded


def _placed_m(scene: Any, grid_m: Floats, settings: TraceSettings) -> Floats:
    """Sets the receivers' heights, and leaves out those under a roof unless `indoors` is set."""
    position_m = grid_m.copy()
    if settings.follow_ground:
        ground_m = _headroom_m(scene, grid_m * [1, 1, 0] - [0, 0, _FAR_M]) - _FAR_M
        position_m[:, 2] += np.where(np.isfinite(ground_m), ground_m.round(2), 0)
    if not settings.indoors:
        position_m = position_m[np.isinf(_headroom_m(scene, position_m))]
    if not len(position_m):
        raise InputError(
            "Every receiver of the window is under a roof or under the ground. "
            "Move the window, or add --indoors or --follow-ground."
        )
    return position_m


def _headroom_m(scene: Any, position_m: Floats) -> Floats:
    """Returns the distance [point] straight up to the next surface; infinite under the open sky."""
    import mitsuba

    origin = mitsuba.Point3f(np.ascontiguousarray(position_m.T, np.float32))
    hit = scene.mi_scene.ray_intersect(mitsuba.Ray3f(origin, mitsuba.Vector3f(0, 0, 1)))
    return np.asarray(hit.t, np.float64)


@contextmanager
def _larger_hash_table(rt: Any) -> Iterator[None]:
    """Enlarges Sionna's hash table for the duration of the block.

    This sets a private constant. The public way, a higher cap on candidates, takes gigabytes.
    """
    generator = rt.path_solvers.sb_candidate_generator.SBCandidateGenerator
    usual, generator.MIN_SPEC_COUNT_SIZE = generator.MIN_SPEC_COUNT_SIZE, _HASH_SLOTS
    try:
        yield
    finally:
        generator.MIN_SPEC_COUNT_SIZE = usual


def _solve(
    rt: Any, scene: Any, position_m: Floats, settings: TraceSettings, progress: Progress
) -> Iterator[Any]:
    solver = rt.PathSolver(deterministic=True)
    size = int(np.clip(_STEPS_PER_BATCH // (max(settings.max_depth, 1) * settings.samples), 1, 100))
    for start in range(0, len(position_m), size):
        progress("Tracing", start, len(position_m))
        batch_m = position_m[start : start + size].tolist()
        names = [f"rmstore-receiver-{number}" for number in range(len(batch_m))]
        for name, point_m in zip(names, batch_m, strict=True):
            scene.add(rt.Receiver(name, position=point_m))
        yield solver(
            scene,
            max_depth=settings.max_depth,
            max_num_paths_per_src=_CANDIDATES_PER_BATCH,
            samples_per_src=settings.samples,
            refraction=settings.indoors,
            diffraction=settings.diffraction,
            seed=settings.seed,
        )
        for name in names:
            scene.remove(name)
    progress("Tracing", len(position_m), len(position_m))
