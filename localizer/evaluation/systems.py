"""Every method that an evaluation can run, by name."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module

from localizer.errors import InputError
from localizer.methods.interface import Estimator

BASELINE = "correlation"
CLOCKED_BASELINE = "clocked-correlation"
DEFAULT_METHODS = ("joint-correlation", "weighted-knn", "palm", "likelihood", "oracle-cell")


@dataclass(frozen=True)
class System:
    """A method, a baseline or a variant of PALM that an evaluation can run."""

    name: str
    title: str
    estimator: str  # "module:Class", imported on first use because some need torch
    model_of: str | None = None  # The system whose fitted model this one runs on.
    is_oracle: bool = False  # Only oracles are shown a query's true position.

    @property
    def model_name(self) -> str:
        return self.model_of or self.name

    def estimator_class(self) -> type[Estimator]:
        module, name = self.estimator.split(":")
        return getattr(import_module(module, __package__), name)


def _palm(name: str, title: str, estimator: str) -> System:
    return System(f"palm-{name}", title, f".baselines.palm_variants:{estimator}", model_of="palm")


SYSTEMS = {
    system.name: system
    for system in (
        System("total-power", "Total power", ".baselines.ladder:TotalPower"),
        System("angular-spectrum", "Angular spectrum", ".baselines.ladder:AngularSpectrum"),
        System("delay-profile", "Delay profile", ".baselines.ladder:DelayProfile"),
        System(BASELINE, "Correlation 1-NN", ".baselines.ladder:Correlation"),
        System("correlation-3nn", "Correlation 3-NN", ".baselines.neighbours:ThreeNeighbours"),
        System("weighted-knn", "Weighted k-NN", ".baselines.neighbours:WeightedNeighbours"),
        System("bayesian-mmse", "Bayesian MMSE", ".baselines.neighbours:BayesianMmse"),
        System("joint-correlation", "Joint-map correlation", ".baselines.ladder:JointCorrelation"),
        System(CLOCKED_BASELINE, "Clock-aware correlation", ".baselines.ladder:ClockedCorrelation"),
        System("cnn-regression", "CNN regression", ".baselines.networks:CnnRegression"),
        System("cnn-classification", "CNN classification", ".baselines.networks:CnnClassification"),
        System("strong-cnn", "Strong CNN", ".baselines.networks:StrongCnn"),
        _palm("expert-alone", "Dense expert alone", "ExpertAlone"),
        _palm("surrogate", "PALM physics, surrogate score", "Surrogate"),
        _palm("no-miss-cap", "PALM physics, no miss cap", "NoMissCap"),
        _palm("relative-axis", "PALM physics, relative axis", "RelativeAxis"),
        _palm("physics", "PALM physics only", "PhysicsOnly"),
        _palm("refined", "PALM with refinement", "WithRefinement"),
        _palm("dense", "PALM with dense expert", "WithExpert"),
        System("palm", "PALM", "localizer.methods.palm:Palm"),
        System(
            "likelihood",
            "Likelihood",
            "localizer.methods.likelihood.ideal_line.estimator:Likelihood",
        ),
        System(
            "oracle-top3",
            "Oracle top three",
            ".baselines.neighbours:OracleTopThree",
            is_oracle=True,
        ),
        System("oracle-cell", "Oracle cell", ".baselines.neighbours:OracleCell", is_oracle=True),
    )
}


def choose_systems(methods: Sequence[str] | None) -> list[System]:
    """Return the named systems (or "all") and the two baselines, in the order of `SYSTEMS`."""
    names = {BASELINE, CLOCKED_BASELINE, *(methods or DEFAULT_METHODS)}
    if unknown := sorted(names - {"all", *SYSTEMS}):
        raise InputError(
            f"There is no method {unknown[0]!r} to evaluate. "
            f"Choose all, or from {', '.join(SYSTEMS)}."
        )
    return [system for name, system in SYSTEMS.items() if names & {"all", name}]
