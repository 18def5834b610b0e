"""The numbered engines of each method, and which of them trains or serves a model.

A calibration holds only for the numerics that made it. So a released engine never changes the
fixes that it gives, and better numerics become the method's next engine. A model names its engine
in `Model.format_version`.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module

from localizer.errors import InputError
from localizer.methods.interface import Estimator
from localizer.radio.sounder import Sounder


@dataclass(frozen=True, kw_only=True)
class Engine:
    method: str
    number: int
    estimator: str  # "module:Class", imported on first use because PALM needs torch
    serves: Callable[[Sounder], bool]

    def estimator_class(self) -> type[Estimator]:
        module, name = self.estimator.split(":")
        return getattr(import_module(module, __package__), name)


ENGINES = (
    Engine(
        method="likelihood",
        number=1,
        estimator=".likelihood.ideal_line.estimator:Likelihood",
        serves=lambda sounder: sounder.is_ideal_line,
    ),
    Engine(
        method="likelihood",
        number=2,
        estimator=".likelihood.panel.estimator:PanelLikelihood",
        serves=lambda sounder: sounder.kind == "csi",
    ),
    Engine(
        method="palm",
        number=1,
        estimator=".palm:Palm",
        serves=lambda sounder: sounder.is_ideal_line,
    ),
)
METHODS = tuple(dict.fromkeys(engine.method for engine in ENGINES))


def require_method(method: str) -> None:
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose {' or '.join(METHODS)}.")


def why_not_served(method: str, sounder: Sounder) -> str | None:
    """None if the method has an engine for the sounder."""
    require_method(method)
    if any(one.method == method and one.serves(sounder) for one in ENGINES):
        return None
    return (
        f"The method {method} works only with a horizontal half-wavelength line of antennas, not "
        f"with a {sounder.panel}. Use the method likelihood."
    )


def newest_engine(method: str, sounder: Sounder) -> Engine:
    """The engine that a new training for this sounder uses."""
    if reason := why_not_served(method, sounder):
        raise InputError(reason)
    serving = [one for one in ENGINES if one.method == method and one.serves(sounder)]
    return max(serving, key=lambda engine: engine.number)


def has_engine(method: str, number: int) -> bool:
    return any((one.method, one.number) == (method, number) for one in ENGINES)


def engine_of(method: str, number: int) -> Engine:
    """The engine that serves a stored model."""
    require_method(method)
    for engine in ENGINES:
        if (engine.method, engine.number) == (method, number):
            return engine
    raise InputError(
        f"This {method} model has format {number}, which a newer release wrote. "
        "Install that release, or train the map again with this one."
    )


def methods_for(sounder: Sounder, asked: str | None) -> list[str]:
    """The method that was asked for, or else all that serve the sounder. Warns of the others."""
    if asked is not None:
        return [newest_engine(asked, sounder).method]
    skipped = [method for method in METHODS if why_not_served(method, sounder)]
    for method in skipped:
        warnings.warn(f"Skipped {method}, which cannot use a {sounder.panel}.", stacklevel=2)
    return [method for method in METHODS if method not in skipped]
