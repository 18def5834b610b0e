"""A survey that is ready to store, together with a record of the file it came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from localizer.arrays import Bools
from localizer.maps.survey import Survey
from rmstore.formats.read_errors import NoCoverageError, survey_warning
from rmstore.formats.survey.assembly import Window, with_receivers
from rmstore.formats.survey.impossible_values import require_coverage


@dataclass(frozen=True, kw_only=True)
class SurveyFile:
    """One station's usable receivers, and the name, format and checksum of their source."""

    survey: Survey
    name: str
    sha256: str | None = None  # For a folder, it covers the files that were read.
    format: str
    tx: str = ""  # Empty where the source does not name its only transmitter.
    tx_in_file_names: str = ""  # What the source's file names call it, if that is something else.
    boresight_deg: float | None = None  # Only an exported Parquet file states one.
    dropped: Mapping[str, int] = field(default_factory=dict)  # Counts of receivers, by reason.

    @property
    def label(self) -> str:
        return f"{self.name} ({self.tx})" if self.tx else self.name


def usable_receivers(
    survey: Survey, window: Window | None, source: str
) -> tuple[Survey, dict[str, int]]:
    """Keeps the receivers that have rays and lie in the window, at most one per position.

    Also returns how many were dropped for each reason.
    """
    reached = np.diff(survey.rays.offsets) > 0
    inside = reached & window.contains(survey.position_m) if window else reached
    require_coverage(survey, source)
    if not inside.any():
        xy_m = survey.position_m[reached, :2]
        raise NoCoverageError(
            f"The window {window} holds no receiver with rays of {source}. "
            f"Those lie within {Window(*xy_m.min(axis=0), *xy_m.max(axis=0))}."
        )
    kept = _first_at_each_position(survey, inside, source)
    dropped = {
        "without rays": int((~reached).sum()),
        "outside the window": int(reached.sum() - inside.sum()),
        "repeated": int(inside.sum() - kept.sum()),
    }
    usable = survey if kept.all() else with_receivers(survey, kept)
    return usable, {reason: count for reason, count in dropped.items() if count}


def _first_at_each_position(survey: Survey, among: Bools, source: str) -> Bools:
    """Marks the first receiver at each position, and warns if there are more.

    Calibration hides map cells and then locates them. A duplicate would stay in the map and be
    found exactly, so the radii would come out too small.
    """
    receivers = np.flatnonzero(among)
    position_m = np.nan_to_num(survey.position_m[receivers])
    order = np.lexsort(position_m.T)
    repeats = receivers[order[1:][(position_m[order[1:]] == position_m[order[:-1]]).all(axis=1)]]
    kept = among.copy()
    kept[repeats] = False
    if len(repeats):
        x_m, y_m, _ = survey.position_m[repeats.min()]
        survey_warning(
            f"{source} repeats the position of {len(repeats):,} receivers, first at receiver "
            f"{repeats.min() + 1:,} ({x_m:g}, {y_m:g}). Overlapping grids do that; "
            "the first of each is kept."
        )
    return kept
