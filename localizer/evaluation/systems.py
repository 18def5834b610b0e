"""Every method that an evaluation can run, by name."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module

from localizer.errors import InputError
from localizer.methods.engines import newest_engine, why_not_served
from localizer.methods.interface import Estimator
from localizer.radio.sounder import Sounder

BASELINE = "correlation"
CLOCKED_BASELINE = "clocked-correlation"
DEFAULT_METHODS = ("joint-correlation", "weighted-knn", "palm", "likelihood", "oracle-cell")


@dataclass(frozen=True)
class System:
    """A method, a baseline or a variant of PALM that an evaluation can run."""

    name: str
    title: str
    # "module:Class", imported on first use because some need torch. None for the product's own
    # methods, whose engine depends on the sounder.
    estimator: str | None = None
    model_of: str | None = None  # The system whose fitted model this one runs on.
    is_oracle: bool = False  # Only oracles are shown a query's true position.
    needs_ideal_line: bool = False

    @property
    def model_name(self) -> str:
        return self.model_of or self.name

    def serves(self, sounder: Sounder) -> bool:
        if self.estimator is None:
            return why_not_served(self.name, sounder) is None
        return sounder.is_ideal_line or not self.needs_ideal_line

    def estimator_class(self, sounder: Sounder) -> type[Estimator]:
        """Return the estimator that a new training for this sounder uses."""
        if self.estimator is None:
            return newest_engine(self.name, sounder).estimator_class()
        module, name = self.estimator.split(":")
        return getattr(import_module(module, __package__), name)


def _palm(name: str, title: str, estimator: str) -> System:
    path = f".baselines.palm_variants:{estimator}"
    return System(f"palm-{name}", title, path, model_of="palm", needs_ideal_line=True)


def _network(name: str, title: str, estimator: str) -> System:
    return System(name, title, f".baselines.networks:{estimator}", needs_ideal_line=True)


SYSTEMS = {
    system.name: system
    for system in (
        System("total-power", "Total power", ".baselines.ladder:TotalPower", needs_ideal_line=True),
        System("angular-spectrum", "Angular spectrum", ".baselines.ladder:AngularSpectrum"),
        System("delay-profile", "Delay profile", ".baselines.ladder:DelayProfile"),
        System(BASELINE, "Correlation 1-NN", ".baselines.ladder:Correlation"),
        System("correlation-3nn", "Correlation 3-NN", ".baselines.neighbours:ThreeNeighbours"),
        System("weighted-knn", "Weighted k-NN", ".baselines.neighbours:WeightedNeighbours"),
        System("bayesian-mmse", "Bayesian MMSE", ".baselines.neighbours:BayesianMmse"),
        System("joint-correlation", "Joint-map correlation", ".baselines.ladder:JointCorrelation"),
        System(CLOCKED_BASELINE, "Clock-aware correlation", ".baselines.ladder:ClockedCorrelation"),
        _network("cnn-regression", "CNN regression", "CnnRegression"),
        _network("cnn-classification", "CNN classification", "CnnClassification"),
        _network("strong-cnn", "Strong CNN", "StrongCnn"),
        _palm("expert-alone", "Dense expert alone", "ExpertAlone"),
        _palm("surrogate", "PALM physics, surrogate score", "Surrogate"),
        _palm("no-miss-cap", "PALM physics, no miss cap", "NoMissCap"),
        _palm("relative-axis", "PALM physics, relative axis", "RelativeAxis"),
        _palm("physics", "PALM physics only", "PhysicsOnly"),
        _palm("refined", "PALM with refinement", "WithRefinement"),
        _palm("dense", "PALM with dense expert", "WithExpert"),
        System("palm", "PALM"),
        System("likelihood", "Likelihood"),
        System(
            "oracle-top3",
            "Oracle top three",
            ".baselines.neighbours:OracleTopThree",
            is_oracle=True,
        ),
        System("oracle-cell", "Oracle cell", ".baselines.neighbours:OracleCell", is_oracle=True),
    )
}


def choose_systems(methods: Sequence[str] | None, sounder: Sounder) -> list[System]:
    """Return the named systems (or "all") and the two baselines, in the order of `SYSTEMS`.

    A system that cannot use the sounder's panel is refused if it was named, and else skipped.
    """
    names = {BASELINE, CLOCKED_BASELINE, *(methods or DEFAULT_METHODS)}
    if unknown := sorted(names - {"all", *SYSTEMS}):
        raise InputError(
            f"There is no method {unknown[0]!r} to evaluate. "
            f"Choose all, or from {', '.join(SYSTEMS)}."
        )
    chosen = [system for name, system in SYSTEMS.items() if names & {"all", name}]
    unable = [one.name for one in chosen if not one.serves(sounder)]
    if named := [name for name in unable if name in (methods or ())]:
        able = [name for name, system in SYSTEMS.items() if system.serves(sounder)]
        raise InputError(
            f"The method {named[0]} works only with a horizontal half-wavelength line of antennas, "
            f"not with a {sounder.panel}. Choose from {', '.join(able)}."
        )
    if unable:
        message = f"Skipped {', '.join(unable)}, which cannot use a {sounder.panel}."
        warnings.warn(message, stacklevel=2)
    return [one for one in chosen if one.name not in unable]
