"""Single-station localization on NumPy snapshots of a radio map.

    radio_map = localizer.build_map(survey, boresight_deg=155)
    trained = localizer.train(radio_map, localizer.Sounder(), "likelihood")
    fix = localizer.Localizer(radio_map, [trained]).locate(observation)

These names are the public interface. Those that need Numba are imported on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from localizer.calibration import Calibration, CalibrationSet, Correction, Trained
from localizer.errors import Error, InputError, NotTrainedError
from localizer.fix import Fix, Fixes
from localizer.observation import Csi, Observations, PowerMaps
from localizer.radiomap import Atoms, BuildSettings, RadioMap
from localizer.simulation import simulate
from localizer.sounder import Condition, Sounder
from localizer.survey import Rays, Survey

if TYPE_CHECKING:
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
    "Fix",
    "Fixes",
    "InputError",
    "Localizer",
    "NotTrainedError",
    "Observations",
    "PowerMaps",
    "RadioMap",
    "Rays",
    "Sounder",
    "Survey",
    "Trained",
    "build_map",
    "recalibrate",
    "simulate",
    "train",
]

_MODULE_OF = {
    "Localizer": "locating",
    "build_map": "mapping",
    "recalibrate": "recalibration",
    "train": "training",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'localizer' has no attribute {name!r}")
    return getattr(import_module(f"localizer.{_MODULE_OF[name]}"), name)
