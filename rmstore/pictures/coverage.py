"""Draws a map's gain, first arrival and path count, seen from above."""

import os

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from localizer.arrays import Floats
from localizer.maps.radio_map import RadioMap
from rmstore.pictures.cells import add_discs
from rmstore.pictures.saving import save_figure

_MOST_PIXELS = 1500
_STATION_COLOUR = "#d62728"


def save_coverage(radio_map: RadioMap, path: str | os.PathLike[str], *, title: str = "") -> None:
    save_figure(draw_coverage(radio_map, title=title), path)


def draw_coverage(radio_map: RadioMap, *, title: str = "") -> Figure:
    panels = (
        ("Gain of the strongest ray (dB)", radio_map.gain_db, "viridis"),
        ("First arrival (ns)", radio_map.first_arrival_s * 1e9, "plasma_r"),
        ("Paths after merging", np.diff(radio_map.atoms.offsets), "cividis"),
    )
    low_m, high_m = _bounds_m(radio_map)
    shape = float(np.clip((high_m - low_m)[1] / (high_m - low_m)[0], 0.2, 2.0))
    stacked = shape < 0.45
    size = (10, 3 * (8 * shape + 0.8) + 0.4) if stacked else (15, 4.4 * shape + 1.8)
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(
        *((3, 1) if stacked else (1, 3)), sharex=True, sharey=True, squeeze=False
    )
    for axes, (label, values, colours) in zip(grid.flat, panels, strict=True):
        drawn = _draw_cells(axes, radio_map, values.astype(float), colours)
        is_count = values.dtype.kind == "i"
        if not is_count and len(values) >= 200:  # Keep outliers from stretching the colours.
            drawn.set_clim(*np.percentile(values, [1, 99]))
        bar = figure.colorbar(
            drawn, ax=axes, location="right" if stacked else "bottom", aspect=30, pad=0.02
        )
        bar.locator = MaxNLocator(6, integer=is_count)
        _draw_station(axes, radio_map, float((high_m - low_m).max()))
        axes.set(title=label, xlabel="x (m)", ylabel="y (m)", aspect="equal", facecolor="#ececec")
        axes.set(xlim=(low_m[0], high_m[0]), ylim=(low_m[1], high_m[1]))
        axes.label_outer()
    facts = [title, f"{len(radio_map):,} cells, {radio_map.spacing_m:.3g} m apart"]
    facts += [f"{radio_map.carrier_hz / 1e9:g} GHz"] if radio_map.carrier_hz else []
    facts += [f"array facing {radio_map.boresight_deg:g}°"]
    figure.suptitle("  ·  ".join(filter(None, facts)), parse_math=False)
    return figure


def _bounds_m(radio_map: RadioMap) -> tuple[Floats, Floats]:
    points_m = radio_map.xy_m
    if radio_map.station_position_m:
        points_m = np.vstack([points_m, radio_map.station_position_m[:2]])
    margin_m = radio_map.spacing_m + 0.04 * np.ptp(points_m, axis=0).max()
    return points_m.min(axis=0) - margin_m, points_m.max(axis=0) + margin_m


def _draw_cells(axes: Axes, radio_map: RadioMap, values: Floats, colours: str) -> ScalarMappable:
    """Draws an image if the map cells lie on a grid or are very many, and otherwise discs."""
    xy_m, spacing_m = radio_map.xy_m, radio_map.spacing_m
    corner_m = xy_m.min(axis=0)
    pixel_m = max(spacing_m, float(np.ptp(xy_m, axis=0).max()) / _MOST_PIXELS)
    place = (xy_m - corner_m) / pixel_m
    if abs(place - place.round()).max() > 0.25 and len(xy_m) < 200_000:
        discs = add_discs(axes, xy_m, pixel_m)
        discs.set(array=values, cmap=colours)
        return discs
    column, row = place.round().astype(int).T
    image = np.full((row.max() + 1, column.max() + 1), np.nan)
    image[row, column] = values
    left_m, bottom_m = corner_m - pixel_m / 2
    right_m, top_m = left_m + image.shape[1] * pixel_m, bottom_m + image.shape[0] * pixel_m
    extent_m = (left_m, right_m, bottom_m, top_m)
    return axes.imshow(image, colours, origin="lower", extent=extent_m, interpolation="nearest")


def _draw_station(axes: Axes, radio_map: RadioMap, span_m: float) -> None:
    if radio_map.station_position_m is None:
        return
    x_m, y_m, _ = radio_map.station_position_m
    facing_rad = np.radians(radio_map.boresight_deg)
    tip_m = (x_m + 0.1 * span_m * np.cos(facing_rad), y_m + 0.1 * span_m * np.sin(facing_rad))
    arrow = {"arrowstyle": "-|>", "color": _STATION_COLOUR, "linewidth": 1.8}
    axes.annotate("", tip_m, (x_m, y_m), arrowprops=arrow, annotation_clip=False)
    axes.plot(x_m, y_m, "o", color=_STATION_COLOUR, markeredgecolor="white", markersize=9, zorder=5)
