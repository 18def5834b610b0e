"""Single-station localization on NumPy snapshots of a radio map.

    radio_map = localizer.build_map(survey, boresight_deg=155)
    trained = localizer.train(radio_map, localizer.Sounder(), "likelihood")
    fix = localizer.Localizer(radio_map, [trained]).locate(observation)

These names are the public interface. Those that are slow to load are imported on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from localizer.calibration.records import Calibration, CalibrationSet, Correction, Trained
from localizer.errors import Error, InputError, NotTrainedError
from localizer.inference.fix import Fix, Fixes
from localizer.learning.records import Learning
from localizer.maps.radio_map import Atoms, BuildSettings, Learned, RadioMap
from localizer.maps.survey import Rays, Survey
from localizer.methods.interface import Model, Posterior
from localizer.radio.observations import Csi, Observations, PowerMaps
from localizer.radio.panel import Panel
from localizer.radio.simulation import simulate
from localizer.radio.sounder import Condition, Sounder

if TYPE_CHECKING:
    from localizer.calibration.recalibration import recalibrate
    from localizer.calibration.training import train
    from localizer.evaluation.results import Evaluation, Outcome, Result
    from localizer.inference.explanation import Explanation
    from localizer.inference.locating import Localizer
    from localizer.learning.learn import learn
    from localizer.maps.building import build_map
    from localizer.scenes.calibration.recalibration import recalibrate_scene
    from localizer.scenes.calibration.records import SceneCalibration
    from localizer.scenes.calibration.training import train_scene
    from localizer.scenes.captures import SceneCaptures
    from localizer.scenes.filter.belief import Belief
    from localizer.scenes.fixes import SceneFix, SceneFixes, StationPart
    from localizer.scenes.locating import SceneLocalizer

__all__ = [
    "Atoms",
    "Belief",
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
    "Learned",
    "Learning",
    "Localizer",
    "Model",
    "NotTrainedError",
    "Observations",
    "Outcome",
    "Panel",
    "Posterior",
    "PowerMaps",
    "RadioMap",
    "Rays",
    "Result",
    "SceneCalibration",
    "SceneCaptures",
    "SceneFix",
    "SceneFixes",
    "SceneLocalizer",
    "Sounder",
    "StationPart",
    "Survey",
    "Trained",
    "build_map",
    "learn",
    "recalibrate",
    "recalibrate_scene",
    "simulate",
    "train",
    "train_scene",
]

_MODULES = {
    "scenes.calibration.recalibration": ("recalibrate_scene",),
    "scenes.calibration.records": ("SceneCalibration",),
    "scenes.calibration.training": ("train_scene",),
    "scenes.captures": ("SceneCaptures",),
    "scenes.filter.belief": ("Belief",),
    "scenes.fixes": ("SceneFix", "SceneFixes", "StationPart"),
    "scenes.locating": ("SceneLocalizer",),
    "evaluation.results": ("Evaluation", "Outcome", "Result"),
    "inference.explanation": ("Explanation",),
    "inference.locating": ("Localizer",),
    "learning.learn": ("learn",),
    "maps.building": ("build_map",),
    "calibration.recalibration": ("recalibrate",),
    "calibration.training": ("train",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
