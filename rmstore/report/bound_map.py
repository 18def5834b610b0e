"""Draws the Cramér-Rao bound over a map's cells, to show where a sounder can never do well."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from localizer.evaluation.cramer_rao import PositionBound
from localizer.radio.sounder import Condition

_TICKS_M = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30)
_UNBOUNDED_COLOUR = "#d62728"
_COLUMNS = 3


def bound_maps(bound: PositionBound, conditions: Sequence[Condition]) -> Figure:
    """Draw one map for each condition. All maps of the bound have the same colour scale."""
    columns = min(len(conditions), _COLUMNS)
    rows = math.ceil(len(conditions) / columns)
    width_m, height_m = np.ptp(bound.xy_m, axis=0) + 1
    inches_per_m = min(9.3 / columns / width_m, 4.5 / height_m)
    height = max(inches_per_m * height_m, 1.6)
    figure = Figure(figsize=(11, rows * (height + 0.6) + 0.6), layout="constrained")
    figure.suptitle(f"Cramér-Rao bound for {bound.sounder}", fontsize=10)
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    # A dot is as large as a cell's share of the area that the cells occupy.
    tile_m = max(width_m, height_m) / min(40, len(bound.xy_m) ** 0.5 / 2)
    area_m2 = len(np.unique((bound.xy_m - bound.xy_m.min(axis=0)) // tile_m, axis=0)) * tile_m**2
    size = np.clip((72 * inches_per_m) ** 2 * area_m2 / len(bound.xy_m), 1, 400)
    style = {"s": size, "marker": "s", "linewidths": 0, "rasterized": True}
    norm = LogNorm(_TICKS_M[0], _TICKS_M[-1], clip=True)
    for axes, condition in zip(panels.flat, conditions, strict=False):
        rms_m = bound.rms_m(condition)
        finite = np.isfinite(rms_m)
        dots = axes.scatter(
            *bound.xy_m[finite].T, c=rms_m[finite], norm=norm, cmap="viridis_r", **style
        )
        if not finite.all():
            axes.scatter(*bound.xy_m[~finite].T, c=_UNBOUNDED_COLOUR, label="unbounded", **style)
            axes.legend(loc="upper right", frameon=True, markerscale=6 / size**0.5)
        axes.set(title=str(condition), xlabel="x (m)", ylabel="y (m)", aspect="equal")
        axes.grid(False)
        axes.label_outer()
    for unused in panels.flat[len(conditions) :]:
        unused.set_visible(False)
    bar = figure.colorbar(dots, ax=panels, label="least RMS error (m)", pad=0.015, shrink=0.85)
    labels = [f"{tick_m:g}" for tick_m in _TICKS_M]
    bar.set_ticks(_TICKS_M, labels=[f"≤ {labels[0]}", *labels[1:-1], f"≥ {labels[-1]}"])
    bar.minorticks_off()
    return figure
