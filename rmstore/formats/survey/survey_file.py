"""A survey that is ready to store: the receivers worth keeping, and where they came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from localizer.arrays import Bools
from localizer.maps.survey import Survey
from rmstore.formats.read_errors import NoCoverageError, doubt
from rmstore.formats.survey.assembly import Window, with_receivers
from rmstore.formats.survey.impossible_values import require_coverage


@dataclass(frozen=True, kw_only=True)
class SurveyFile:
    """One transmitter's receivers that have rays, and where they came from."""

    survey: Survey
    name: str
    sha256: str | None = None  # Of the file; of a folder, over the files that were read.
    format: str
    tx: str = ""  # Empty where the source does not name its only transmitter.
    boresight_deg: float | None = None  # Only an exported Parquet file states one.
    dropped: Mapping[str, int] = field(default_factory=dict)  # Receivers, by reason.

    @property
    def label(self) -> str:
        return f"{self.name} ({self.tx})" if self.tx else self.name


def usable_receivers(
    survey: Survey, window: Window | None, source: str
) -> tuple[Survey, dict[str, int]]:
    """Those with rays, in the window, and one to a position; and how many went, by reason."""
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
    """A cell with a twin could not be hidden from its map, so radii would come out too small."""
    receivers = np.flatnonzero(among)
    position_m = np.nan_to_num(survey.position_m[receivers])
    order = np.lexsort(position_m.T)
    repeats = receivers[order[1:][(position_m[order[1:]] == position_m[order[:-1]]).all(axis=1)]]
    kept = among.copy()
    kept[repeats] = False
    if len(repeats):
        x_m, y_m, _ = survey.position_m[repeats.min()]
        doubt(
            f"{source} repeats the position of {len(repeats):,} receivers, first at receiver "
            f"{repeats.min() + 1:,} ({x_m:g}, {y_m:g}). Overlapping grids do that; "
            "the first of each is kept."
        )
    return kept
