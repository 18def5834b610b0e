"""The coverage map: an image of a version's gain, with fixes and their circles drawn over it."""

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache

import numpy as np
from PIL import Image

from localizer.arrays import Floats
from localizer.maps.radio_map import RadioMap
from rmstore.store import Store
from rmstore.store.reading.browsing import Record
from rmstore.web.console.axes import Axis

_WIDTH, _HEIGHT = 560, 460  # Of the drawing, without its axes.
_MOST_PIXELS = 800
_WEAK_TO_STRONG = np.array([(226, 236, 246), (160, 196, 226), (84, 146, 198)])  # As in the legend.

_Point = tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Backdrop:
    """The image of a map's gain, and what is needed to place it and label it."""

    image_url: str
    low_m: _Point  # The image's corners.
    high_m: _Point
    spacing_m: float
    weak_db: float
    strong_db: float
    station_m: _Point | None
    boresight_deg: float


@dataclass(frozen=True, kw_only=True)
class Mark:
    """A fix in the drawing's coordinates."""

    fix: Record
    x: float
    y: float
    radius: float | None  # None if it is unbounded.
    truth: _Point | None


@dataclass(frozen=True, kw_only=True)
class Drawing:
    """A backdrop and its fixes. They are scaled here, since SVG's floats would round a northing."""

    backdrop: Backdrop
    x: Axis
    y: Axis
    marks: list[Mark]


@lru_cache(maxsize=16)
def backdrop_of(store: Store, ref: str, created_at: datetime | None = None) -> Backdrop:
    """Draw the gain of `STATION@V`, or return the drawing from the cache.

    `created_at` only keys the cache: once a station is renamed, another may take its name.
    """
    radio_map = store.radio_map(ref)
    corner_m, pixel_m = radio_map.xy_m.min(axis=0), _pixel_m(radio_map)
    column, row = ((radio_map.xy_m - corner_m) / pixel_m).round().astype(int).T
    weak_db, strong_db = np.percentile(radio_map.gain_db, [2, 98]) + np.array([-0.5, 0.5])
    stops_db = np.linspace(weak_db, strong_db, len(_WEAK_TO_STRONG))
    pixels = np.zeros((row.max() + 1, column.max() + 1, 4), np.uint8)
    for channel, levels in enumerate(_WEAK_TO_STRONG.T):
        pixels[row, column, channel] = np.interp(radio_map.gain_db, stops_db, levels)
    pixels[row, column, 3] = 255
    Image.fromarray(pixels[::-1]).save(png := io.BytesIO(), "png")
    low_m, station_m = corner_m - pixel_m / 2, radio_map.station_position_m
    return Backdrop(
        image_url="data:image/png;base64," + base64.b64encode(png.getvalue()).decode(),
        low_m=tuple(low_m),
        high_m=tuple(low_m + pixel_m * np.array(pixels.shape[1::-1])),
        spacing_m=radio_map.spacing_m,
        weak_db=weak_db,
        strong_db=strong_db,
        station_m=station_m[:2] if station_m else None,
        boresight_deg=radio_map.boresight_deg,
    )


def draw(backdrop: Backdrop, fixes: Sequence[Record], focus: Record | None) -> Drawing:
    """Lay out the whole map, or only the surroundings of the fix in `focus`."""
    low_m, high_m = _around(backdrop, focus) if focus else _whole(backdrop)
    size = np.array([_WIDTH, _HEIGHT])
    half_m = 0.54 * size * ((high_m - low_m) / size).max()
    (left_m, bottom_m), (right_m, top_m) = (low_m + high_m) / 2 + np.array([-half_m, half_m])
    x, y = Axis(left_m, right_m, 0, _WIDTH), Axis(bottom_m, top_m, _HEIGHT, 0)
    marks = [_mark(fix, x, y) for fix in reversed(fixes) if fix["x_m"] is not None]
    return Drawing(backdrop=backdrop, x=x, y=y, marks=marks)


def _pixel_m(radio_map: RadioMap) -> float:
    """Choose a pixel's size: one cell on a grid along the axes, else larger, to leave no holes."""
    place = (radio_map.xy_m - radio_map.xy_m.min(axis=0)) / radio_map.spacing_m
    widening = 1.0 if abs(place - place.round()).max() < 0.25 else 1.5
    return radio_map.spacing_m * max(widening, float(place.max()) / _MOST_PIXELS)


def _whole(backdrop: Backdrop) -> tuple[Floats, Floats]:
    points_m = np.array([backdrop.low_m, backdrop.high_m, backdrop.station_m or backdrop.low_m])
    return points_m.min(axis=0), points_m.max(axis=0)


def _around(backdrop: Backdrop, fix: Record) -> tuple[Floats, Floats]:
    if fix["x_m"] is None or math.isinf(fix["radius_m"]):
        return _whole(backdrop)
    reach_m = max(2 * fix["radius_m"], 1.2 * (fix["error_m"] or 0), 4 * backdrop.spacing_m)
    centre_m = np.array([fix["x_m"], fix["y_m"]])
    return centre_m - reach_m, centre_m + reach_m


def _mark(fix: Record, x: Axis, y: Axis) -> Mark:
    radius = x(x.low + fix["radius_m"])
    return Mark(
        fix=fix,
        x=x(fix["x_m"]),
        y=y(fix["y_m"]),
        radius=radius if math.isfinite(radius) else None,
        truth=None if fix["true_x_m"] is None else (x(fix["true_x_m"]), y(fix["true_y_m"])),
    )
