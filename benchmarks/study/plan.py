"""Lists the study's cases, and which systems run on each.

The paper does not state the sizes of its deviations, so the sizes here are this project's.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

from localizer.evaluation import systems
from localizer.evaluation.systems import System
from localizer.radio.sounder import Condition, Sounder

Axis = Literal["delay", "angle", "intensity"]
DEVIATION_UNITS: dict[Axis, str] = {"delay": "ns", "angle": "deg", "intensity": "dB"}

_STUDY_ONLY = (
    System(
        "palm-uncapped-surrogate",
        "PALM physics, surrogate and no cap",
        "benchmarks.study.extra_variants:UncappedSurrogate",
        model_of="palm",
    ),
    System(
        "palm-expert-unclocked",
        "Dense expert alone, no clock",
        "benchmarks.study.extra_variants:UnclockedExpert",
        model_of="palm",
    ),
    System(
        "conditional-diffusion",
        "Conditional diffusion",
        "benchmarks.study.diffusion:ConditionalDiffusion",
    ),
    System(
        "posterior-sampling",
        "Diffusion posterior sampling",
        "benchmarks.study.diffusion:PosteriorSampling",
    ),
)
_CASCADE = ("palm-physics", "palm-refined", "palm-dense", "palm")
SYSTEMS = {
    system.name: system
    for system in sorted(
        (*systems.SYSTEMS.values(), *_STUDY_ONLY),
        key=lambda one: (
            one.is_oracle,
            one.name == "likelihood",
            one.name in _CASCADE,
            one.model_name == "palm",
        ),
    )
}
LEADERS = ("correlation", "clocked-correlation", "palm", "likelihood")
ABLATIONS = (
    "palm-physics",
    "palm-surrogate",
    "palm-no-miss-cap",
    "palm-uncapped-surrogate",
    "palm-relative-axis",
)


@dataclass(frozen=True, kw_only=True)
class Case:
    label: str  # Unique, and safe in a file's name.
    condition: Condition
    sounder: Sounder = field(default_factory=Sounder)
    deviation: tuple[Axis, float] | None = None
    in_database: bool = False  # The queries are cells of the map itself.


def _case(snr_db: float, snapshots: int = 4, synchronized: bool = True) -> Case:
    condition = Condition(snr_db=snr_db, snapshots=snapshots, synchronized=synchronized)
    return Case(label=str(condition), condition=condition)


def _narrowed(bandwidth_mhz: float) -> Case:
    """Return a case at a lower bandwidth, with two samples per resolution bin."""
    step_s = 0.5e-6 / bandwidth_mhz
    sounder = Sounder(
        bandwidth_hz=bandwidth_mhz * 1e6,
        delay_step_s=step_s,
        delay_start_s=-8 * step_s,
        delay_count=8 + math.floor(441e-9 / step_s),
    )
    return replace(CLEAN, label=f"{bandwidth_mhz:g} MHz", sounder=sounder)


BY_SNR = {snr_db: _case(snr_db) for snr_db in (0, 5, 10, 15, 20)}
BY_SNAPSHOTS = {snapshots: _case(10, snapshots) for snapshots in (1, 2, 4, 16)}
NOMINAL, CLEAN = BY_SNR[15], BY_SNR[20]
HEADLINE = (NOMINAL, BY_SNR[10], BY_SNR[5], BY_SNR[0], BY_SNAPSHOTS[1])
UNSYNCHRONIZED = _case(15, synchronized=False)
IN_DATABASE = replace(NOMINAL, label="in-database", in_database=True)
BY_BANDWIDTH_MHZ = {100: CLEAN} | {mhz: _narrowed(mhz) for mhz in (50, 25, 12.5)}
BY_ANTENNAS = {16: CLEAN} | {
    count: replace(CLEAN, label=f"{count} antennas", sounder=Sounder(antennas=count))
    for count in (8, 4)
}
_SIZES: dict[Axis, tuple[float, ...]] = {
    "delay": (5, 10, 20),
    "angle": (1, 3, 6),
    "intensity": (1, 3, 6),
}
DEVIATIONS = tuple(
    replace(CLEAN, label=f"{axis} {size} {DEVIATION_UNITS[axis]}", deviation=(axis, size))
    for axis, sizes in _SIZES.items()
    for size in sizes
)
# Cases in which the ablated parts should matter: a delay error, and errors in path power.
ABLATED = (NOMINAL, BY_SNR[5], CLEAN, DEVIATIONS[1], DEVIATIONS[-1])


def cases_of(name: str) -> list[Case]:
    return list(dict.fromkeys(_cases_of(name)))


def _cases_of(name: str) -> Iterator[Case]:
    yield from HEADLINE
    if name in ABLATIONS:
        yield from ABLATED
    if name in ABLATIONS[1:] or SYSTEMS[name] in _STUDY_ONLY:
        return
    yield from (*BY_SNR.values(), *BY_SNAPSHOTS.values())
    if name in (*LEADERS, "palm-refined"):
        yield from (UNSYNCHRONIZED, IN_DATABASE, *DEVIATIONS)
        yield from (*BY_BANDWIDTH_MHZ.values(), *BY_ANTENNAS.values())
