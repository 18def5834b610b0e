"""Reads and writes the file formats of other programs: ray-traced surveys and observations.

Whatever its format, a survey comes out as the same checked `Survey` record.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rmstore.formats.observations.layout import ObservationLayout
    from rmstore.formats.observations.observation_file import (
        iter_observations,
        read_observations,
        write_observations,
    )
    from rmstore.formats.ray_table.table import write_ray_table
    from rmstore.formats.read_errors import ObservationWarning, SurveyWarning
    from rmstore.formats.sionna.paths import survey_from_paths
    from rmstore.formats.sionna.tracing import TraceSettings, trace_survey
    from rmstore.formats.survey.assembly import Window
    from rmstore.formats.survey.survey_file import SurveyFile
    from rmstore.formats.survey.suspicious_values import check_survey
    from rmstore.formats.survey_reading import SurveySource, open_survey, read_survey

__all__ = [
    "ObservationLayout",
    "ObservationWarning",
    "SurveyFile",
    "SurveySource",
    "SurveyWarning",
    "TraceSettings",
    "Window",
    "check_survey",
    "iter_observations",
    "open_survey",
    "read_observations",
    "read_survey",
    "survey_from_paths",
    "trace_survey",
    "write_observations",
    "write_ray_table",
]

# Each module is imported on first use, so that locating does not wait for Arrow to load.
_MODULES = {
    "survey.assembly": ("Window",),
    "survey.suspicious_values": ("check_survey",),
    "observations.observation_file": (
        "iter_observations",
        "read_observations",
        "write_observations",
    ),
    "observations.layout": ("ObservationLayout",),
    "read_errors": ("ObservationWarning", "SurveyWarning"),
    "ray_table.table": ("write_ray_table",),
    "survey_reading": ("SurveySource", "open_survey", "read_survey"),
    "sionna.paths": ("survey_from_paths",),
    "survey.survey_file": ("SurveyFile",),
    "sionna.tracing": ("TraceSettings", "trace_survey"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
