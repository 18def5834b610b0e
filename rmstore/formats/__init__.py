"""Outside file formats. Every reader of surveys gives the same checked `Survey`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rmstore.formats.assembly import Window
    from rmstore.formats.checks import check_survey
    from rmstore.formats.observation_file import (
        iter_observations,
        read_observations,
        write_observations,
    )
    from rmstore.formats.problems import SurveyWarning
    from rmstore.formats.ray_table import write_ray_table
    from rmstore.formats.reading import SurveySource, open_survey, read_survey
    from rmstore.formats.sionna_paths import survey_from_paths
    from rmstore.formats.survey_file import SurveyFile
    from rmstore.formats.tracing import TraceSettings, trace_survey

__all__ = [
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

# Loaded on first use, so that locating does not pay for importing Arrow.
_MODULES = {
    "assembly": ("Window",),
    "checks": ("check_survey",),
    "observation_file": ("iter_observations", "read_observations", "write_observations"),
    "problems": ("SurveyWarning",),
    "ray_table": ("write_ray_table",),
    "reading": ("SurveySource", "open_survey", "read_survey"),
    "sionna_paths": ("survey_from_paths",),
    "survey_file": ("SurveyFile",),
    "tracing": ("TraceSettings", "trace_survey"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
