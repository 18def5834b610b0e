"""Draws fixes on their map, next to the true positions."""

import os

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from localizer.arrays import Floats
from localizer.inference.fix import Fixes
from localizer.maps.radio_map import RadioMap
from rmstore.pictures.saving import save_figure

_INSIDE_COLOUR, _OUTSIDE_COLOUR = "#0b62a4", "#d62728"


def save_fixes(
    radio_map: RadioMap, fixes: Fixes, true_xy_m: Floats, title: str, path: str | os.PathLike[str]
) -> None:
    figure = Figure(figsize=(9, 5.8), layout="constrained")
    axes = figure.subplots()
    x_m, y_m = radio_map.xy_m.T
    axes.scatter(x_m, y_m, s=16, c="#e2e2e2", marker="D", lw=0, label="map cells")
    if radio_map.station_position_m:
        axes.plot(*radio_map.station_position_m[:2], "k^", ms=10, label="base station")
    axes.set(title=title, xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.autoscale_view()
    axes.autoscale(False)  # One wide circle must not shrink the map.
    inside = np.linalg.norm(fixes.xy_m - true_xy_m, axis=1) <= fixes.radius_m
    colours = np.where(inside, _INSIDE_COLOUR, _OUTSIDE_COLOUR).tolist()
    for fix, colour in zip(fixes, colours, strict=True):
        axes.add_patch(
            Circle((fix.x_m, fix.y_m), fix.radius_m, fc=(colour, 0.07), ec=(colour, 0.5))
        )
    axes.add_collection(LineCollection(list(np.stack([fixes.xy_m, true_xy_m], 1)), colors=colours))
    axes.plot(*true_xy_m.T, "kx", ms=4, label="true position")
    for rows, colour, label in (
        (inside, _INSIDE_COLOUR, f"fix and its {1 - fixes.alpha:.0%} circle"),
        (~inside, _OUTSIDE_COLOUR, "circle that misses"),
    ):
        axes.plot(*fixes.xy_m[rows].T, "o", color=colour, ms=3.5, label=label)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    save_figure(figure, path)
