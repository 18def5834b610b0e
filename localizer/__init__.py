"""Single-station localization on NumPy snapshots of a radio map.

    radio_map = localizer.build_map(survey, boresight_deg=155)
    trained = localizer.train(radio_map, localizer.Sounder(), "likelihood")
    fix = localizer.Localizer(radio_map, [trained]).locate(observation)

These names are the public interface. Those that are slow to load are imported on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from localizer.calibration import Calibration, CalibrationSet, Correction, Trained
from localizer.errors import Error, InputError, NotTrainedError
from localizer.fix import Fix, Fixes
from localizer.method import Model, Posterior
from localizer.observation import Csi, Observations, PowerMaps
from localizer.radiomap import Atoms, BuildSettings, RadioMap
from localizer.simulation import simulate
from localizer.sounder import Condition, Sounder
from localizer.survey import Rays, Survey

if TYPE_CHECKING:
    from localizer.evaluation.results import Evaluation, Outcome, Result
    from localizer.explanation import Explanation
    from localizer.locating import Localizer
    from localizer.mapping import build_map
    from localizer.recalibration import recalibrate
    from localizer.training import train

__all__ = [
    "Atoms",
    "BuildSettings",
    "Calibration",
    "CalibrationSet",
    "Condition",
    "Correction",
    "Csi",
    "Error",
    "Evaluation",
    "Explanation",
    "Fix",
    "Fixes",
    "InputError",
    "Localizer",
    "Model",
    "NotTrainedError",
    "Observations",
    "Outcome",
    "Posterior",
    "PowerMaps",
    "RadioMap",
    "Rays",
    "Result",
    "Sounder",
    "Survey",
    "Trained",
    "build_map",
    "recalibrate",
    "simulate",
    "train",
]

_MODULES = {
    "evaluation.results": ("Evaluation", "Outcome", "Result"),
    "explanation": ("Explanation",),
    "locating": ("Localizer",),
    "mapping": ("build_map",),
    "recalibration": ("recalibrate",),
    "training": ("train",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
