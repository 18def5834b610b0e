"""PALM's settings, with one record for each stage.

A model stores them all, so changing a default never alters a stored model.
Positions and widths are in resolution bins: 1 / bandwidth in delay, one beam in angle.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from localizer.radio.sounder import Condition


@dataclass(frozen=True, kw_only=True)
class Variant:
    """Which of PALM's parts run. The default is the whole method; one model serves them all."""

    physics: bool = True  # False: the dense expert alone ranks every cell inside the clock gate.
    expert: bool = True
    refine: bool = True  # False: the fix is the best cell's own position.
    marginal: bool = True  # False: a pair scores p·log A; see `score.pair_benefit`.
    miss_cap: bool = True  # False: a path without an atom may cost far more.
    absolute_axis: bool = True  # False: first arrivals are aligned, with no clock hypotheses.


@dataclass(frozen=True, kw_only=True)
class FrontEndSettings:
    oversampling: int = 4  # Dictionary columns per resolution bin.
    column_z: float = 1.0  # Standard deviations over noise at which a column goes to the solver.
    mask_z: float = 3.5  # Standard deviations over noise at which a sample gets half its weight.
    merge_width: float = 0.5
    max_scale: float = 0.3
    max_atoms: int = 10


@dataclass(frozen=True, kw_only=True)
class AxisSettings:
    """How a cell's paths give rise to atoms on one axis. Training fits all of these."""

    map_scale: float = 0.12  # σ_db: how far a cell's path lies from that of a device near it.
    level_sigma_db: float = 3.0
    scale_gain: float = 1.0  # Corrects the front end's estimate of each atom's position error.
    clutter: float = 0.05  # Spurious atoms per resolution bin.
    # The log-odds of detecting a path are linear in its level, the SNR and the snapshots.
    detection_bias: float = 0.0
    detection_per_level_db: float = 0.2
    detection_per_snr_db: float = 0.15
    detection_per_log_snapshots: float = 0.5


@dataclass(frozen=True, kw_only=True)
class MatcherSettings:
    delay: AxisSettings = field(default_factory=AxisSettings)
    angle: AxisSettings = field(default_factory=AxisSettings)
    miss_cap: float = 2.5  # κ_m: the most that a path without an atom can cost, in nats.
    max_paths: int = 10  # Per cell and axis.
    top_cells: int = 128  # K. It is doubled without a clock, when more cells look alike.


@dataclass(frozen=True, kw_only=True)
class ClockSettings:
    gate_sigmas: float = 4.0
    max_anchors: int = 3
    rival_share: float = 0.4  # Atoms with this share of the anchor's weight are anchors too.
    # The usual gap between an aligned map's zero and the first arrival.
    aligned_scale: float = 0.15
    aligned_cap: float = 3.0  # The most that a larger gap can cost, in nats.


@dataclass(frozen=True, kw_only=True)
class Placement:
    """The settings that turn the candidates' scores into a position."""

    expert_weight: float = 0.0  # w
    temperature: float = 2.0  # T
    ball_spacings: float = 6.0  # The radius of the centroid's ball, in spacings of the survey.
    newton_step: float = 0.0  # The share of the Gauss-Newton step that is taken.


@dataclass(frozen=True, kw_only=True)
class Tuned:
    """What tuning chose for one operating condition."""

    condition: Condition
    full: Placement = field(default_factory=Placement)
    without_expert: Placement = field(default_factory=Placement)


@dataclass(frozen=True, kw_only=True)
class Settings:
    front_end: FrontEndSettings = field(default_factory=FrontEndSettings)
    matcher: MatcherSettings = field(default_factory=MatcherSettings)
    clock: ClockSettings = field(default_factory=ClockSettings)
    tuned: tuple[Tuned, ...] = (Tuned(condition=Condition()),)
    # Whether path gradients use only cells at one height. Models from before this setting do not.
    level_neighbours: bool = False

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"tuned": [asdict(one) for one in self.tuned]}

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> Self:
        axes = {axis: AxisSettings(**values["matcher"][axis]) for axis in ("delay", "angle")}
        return cls(
            front_end=FrontEndSettings(**values["front_end"]),
            matcher=MatcherSettings(**values["matcher"] | axes),
            clock=ClockSettings(**values["clock"]),
            level_neighbours=values.get("level_neighbours", False),
            tuned=tuple(
                Tuned(
                    condition=Condition(**one["condition"]),
                    full=Placement(**one["full"]),
                    without_expert=Placement(**one["without_expert"]),
                )
                for one in values["tuned"]
            ),
        )
