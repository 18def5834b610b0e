"""Steps that every reader shares in putting a `Survey` together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from localizer.arrays import Bools, Floats, Ints, Selection, offsets_of
from localizer.errors import InputError
from localizer.maps.survey import RAY_COLUMNS, Rays, Survey

Position = tuple[float, float, float]
HORIZON_DEG = 90.0


@dataclass(frozen=True)
class Window:
    """A rectangle of the scene, edges included."""

    x_min_m: float
    y_min_m: float
    x_max_m: float
    y_max_m: float

    def __post_init__(self) -> None:
        if not (self.x_min_m <= self.x_max_m and self.y_min_m <= self.y_max_m):
            raise InputError(f"The window {self} is empty. Give it as XMIN,YMIN,XMAX,YMAX.")

    def contains(self, position_m: Floats) -> Bools:
        x_m, y_m = position_m[:, 0], position_m[:, 1]
        inside_x = (x_m >= self.x_min_m) & (x_m <= self.x_max_m)
        return inside_x & (y_m >= self.y_min_m) & (y_m <= self.y_max_m)

    def __str__(self) -> str:
        return f"{self.x_min_m:g},{self.y_min_m:g},{self.x_max_m:g},{self.y_max_m:g}"


def window_of(window: Window | Sequence[float]) -> Window:
    """Accepts a window either as a `Window` or as its four numbers."""
    if isinstance(window, Window):
        return window
    if len(window) != 4:
        raise InputError(f"The window is {window}. Give x_min, y_min, x_max and y_max.")
    return Window(*window)


def flat_survey(position_m: Floats, counts: Ints, columns: Mapping[str, Floats]) -> Survey:
    """Builds a survey from columns [ray] in receiver order. Optional columns may be left out."""
    offsets = offsets_of(counts)
    absent = {
        name: np.full(offsets[-1], HORIZON_DEG if name == "aod_zenith_deg" else np.nan, np.float32)
        for name in RAY_COLUMNS
        if name not in columns
    }
    with np.errstate(over="ignore", invalid="ignore"):  # Overflow is reported by later checks.
        return Survey(position_m=position_m, rays=Rays(offsets=offsets, **columns, **absent))


def padded_survey(position_m: Floats, used: Bools, columns: Mapping[str, Floats]) -> Survey:
    """Builds a survey from matrices [receiver, slot]. `used` marks the slots that hold a ray."""
    return flat_survey(position_m, used.sum(axis=1), {k: v[used] for k, v in columns.items()})


def joined(surveys: Sequence[Survey]) -> Survey:
    """Joins the receivers of several surveys. The station and carrier are those of the first."""
    if len(surveys) == 1:
        return surveys[0]
    rays = Rays(
        offsets=offsets_of(np.concatenate([np.diff(one.rays.offsets) for one in surveys])),
        **{k: np.concatenate([getattr(one.rays, k) for one in surveys]) for k in RAY_COLUMNS},
    )
    position_m = np.concatenate([one.position_m for one in surveys])
    return replace(surveys[0], position_m=position_m, rays=rays)


def with_receivers(survey: Survey, receivers: Selection) -> Survey:
    """Returns the survey with only the selected receivers."""
    rays = survey.rays.take(receivers)
    return replace(survey, position_m=survey.position_m[receivers], rays=rays)


def with_columns(survey: Survey, **columns: Any) -> Survey:
    """Returns the survey with some columns of its rays replaced."""
    return replace(survey, rays=replace(survey.rays, **columns))


def position_of(values: Floats | Sequence[float]) -> Position:
    x_m, y_m, z_m = (float(value) for value in values)
    return x_m, y_m, z_m


def with_carrier_phase_deg(phase_deg: Floats, delay_s: Floats, carrier_hz: float) -> Floats:
    """Adds the term −360°·f·τ, which Sionna leaves out and every stored phase includes."""
    return (phase_deg - 360 * carrier_hz * delay_s.astype(np.float64) + 180) % 360 - 180
