"""Draws where two versions of a map differ, seen from above."""

import os
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from localizer.arrays import Floats
from rmstore.pictures.cells import add_discs
from rmstore.pictures.saving import save_figure

if TYPE_CHECKING:
    from rmstore.store.maps.differences import Difference

_COLOURS = {"unchanged": "#c4c4c4", "changed": "#e69f00", "gained": "#0072b2", "lost": "#111111"}


def save_difference(
    difference: "Difference", path: str | os.PathLike[str], *, title: str = ""
) -> None:
    save_figure(_draw(difference, title), path)


def _draw(difference: "Difference", title: str) -> Figure:
    xy_m = np.vstack([difference.shared_xy_m, difference.gained_xy_m, difference.lost_xy_m])
    margin_m = difference.spacing_m + 0.02 * np.ptp(xy_m, axis=0).max()
    low_m, high_m = xy_m.min(axis=0) - margin_m, xy_m.max(axis=0) + margin_m
    shape = float(np.clip((high_m - low_m)[1] / (high_m - low_m)[0], 0.3, 1.5))
    rows = 2 if difference.trust is None else 3
    figure = Figure(figsize=(12, 5 * rows * shape + 1.6), layout="constrained")
    figure.suptitle(title, parse_math=False)
    first, *others = figure.subplots(rows, 2, sharex=True, sharey=True).flat
    _draw_kinds(first, difference)
    for axes, (label, values, colours, limits) in zip(others, _panels(difference), strict=True):
        cells = add_discs(axes, difference.shared_xy_m, difference.spacing_m)
        cells.set(array=values, cmap=colours, clim=limits)
        figure.colorbar(cells, ax=axes, aspect=30, pad=0.02, shrink=0.85)
        axes.set(title=label, facecolor="#d9d9d9")
    if difference.learned_xy_m is not None:
        others[-1].plot(*difference.learned_xy_m.T, ".", color=_COLOURS["changed"], markersize=1.5)
    for axes in (first, *others):
        axes.set(xlim=(low_m[0], high_m[0]), ylim=(low_m[1], high_m[1]), aspect="equal")
        axes.set(xlabel="x (m)", ylabel="y (m)")
        axes.label_outer()
    return figure


def _panels(difference: "Difference") -> Iterator[tuple[str, Floats, str, tuple[float, float]]]:
    """Yield each coloured panel's title, values, colour map and range."""

    def limit(values: Floats) -> float:
        return max(3.0, float(np.percentile(np.append(abs(values), 0), 99)))

    for label, values in (
        ("Change in gain (dB)", difference.gain_change_db),
        ("Change in first arrival (ns)", difference.first_arrival_change_s * 1e9),
    ):
        yield label, values, "RdBu_r", (-limit(values), limit(values))
    yield "Share of power in paths that moved", difference.moved_power, "YlOrBr", (0, 1)
    if difference.trust is not None:
        shift_ns = difference.path_shift_s * 1e9
        yield "How far the paths moved (ns)", shift_ns, "YlOrBr", (0, limit(shift_ns))
        yield "Trust, and where captures were taken", difference.trust, "Blues", (0, 1)


def _draw_kinds(axes: Axes, difference: "Difference") -> None:
    """Colours each map cell by whether it is unchanged, changed, gained or lost."""
    places_m = {
        "unchanged": difference.shared_xy_m[~difference.changed],
        "changed": difference.shared_xy_m[difference.changed],
        "gained": difference.gained_xy_m,
        "lost": difference.lost_xy_m,
    }
    for kind, xy_m in places_m.items():
        add_discs(axes, xy_m, difference.spacing_m).set_facecolor(_COLOURS[kind])
    axes.legend(
        handles=[Patch(color=_COLOURS[k], label=f"{len(v):,} {k}") for k, v in places_m.items()],
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=4,
        frameon=False,
        handlelength=1,
        columnspacing=1,
    )
