"""The one interface behind PALM, the likelihood localizer and the baselines."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from localizer.arrays import Bools, Floats, Ints
from localizer.maps.holdout import Split
from localizer.maps.radio_map import RadioMap
from localizer.progress import Progress
from localizer.radio.observations import Observations
from localizer.radio.sounder import Sounder


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """What fitting learned, as plain JSON and plain arrays."""

    settings: Mapping[str, Any] = field(default_factory=dict)
    arrays: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    format_version: int = 1  # The number of the engine that made it; see `engines`.


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimates:
    """Positions before calibration. Every value is finite."""

    xy_m: Floats  # [observation, xy]
    cell: Ints  # [observation], the best cell of the estimator's map
    score: Floats  # [observation], that cell's score; higher is better
    spread_m: Floats  # [observation], positive; the radius is a calibrated multiple of it
    misfit: Floats  # [observation], higher when no cell explains the observation
    heard: Bools | None = None  # [observation], if the method hears signals too weak to peak
    snr_db: Floats | None = None  # [observation], if the method estimates it better than `prepare`

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        names = [name for name, values in vars(parts[0]).items() if values is not None]
        return cls(**{name: np.concatenate([vars(one)[name] for one in parts]) for name in names})


@dataclass(frozen=True, kw_only=True, eq=False)
class Posterior:
    """Where one observation may have come from."""

    xy_m: Floats  # [point, xy]
    probability: Floats  # [point], sums to 1


@dataclass(frozen=True, eq=False)
class FitTask:
    """Learn from `split.training`, tune on `split.tuning`, and never render `split.conformal`."""

    radio_map: RadioMap
    sounder: Sounder
    split: Split
    rng: np.random.Generator
    progress: Progress


class Estimator(ABC):
    """A method's model bound to a map.

    A model holds nothing per cell: what the estimator needs of a cell it derives from the map it
    is given. So calibration can hide cells by leaving them out, and can correct a map's pointing.
    """

    # Set by an engine whose spread follows its error closely. It calibrates fewer conditions, and
    # shares this many simulated fixes out among them.
    CALIBRATION_FIXES: ClassVar[int | None] = None

    def __init__(self, radio_map: RadioMap, sounder: Sounder, model: Model) -> None:
        self.radio_map, self.sounder, self.model = radio_map, sounder, model

    @classmethod
    @abstractmethod
    def fit(cls, task: FitTask) -> Model:
        """A model for the task's map and sounder."""

    @abstractmethod
    def estimate(self, observations: Observations) -> Estimates:
        """Locate a batch that `prepare` has passed. Several threads may call this at once."""

    def adapt(self, captures: Sequence[Observations], progress: Progress) -> Model:
        """Fit how loosely to trust the map, on prepared captures with true positions."""
        return self.model

    def posterior(self, observation: Observations) -> Posterior:
        """For a prepared batch of one."""
        return Posterior(xy_m=self.estimate(observation).xy_m, probability=np.ones(1))
