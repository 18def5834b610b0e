"""Draws one walk several times side by side, each time with the fixes of another method."""

import os
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from localizer.arrays import Floats
from localizer.evaluation.scenes.positions import Positions, SceneResult
from localizer.maps.radio_map import RadioMap
from rmstore.pictures.cells import add_discs
from rmstore.pictures.saving import save_figure

_COLOURS = ("#d1495b", "#d98200", "#0b62a4")
_MARGIN_M = 5
_TALLEST_BAR_M = 10


def save_walk(
    maps: Sequence[RadioMap],
    true_xy_m: Floats,
    by_method: Mapping[str, Positions],
    title: str,
    path: str | os.PathLike[str],
) -> None:
    """Draw three methods, and under each its error along the walk [point, xy]."""
    figure = Figure(figsize=(12, 4.9), layout="constrained")
    above, below = figure.subplots(2, len(_COLOURS), sharey="row", height_ratios=(2, 1))
    walked_m = np.linalg.norm(np.diff(true_xy_m, axis=0, prepend=true_xy_m[:1]), axis=1).cumsum()
    for column, (method, answers) in enumerate(by_method.items()):
        result, colour = SceneResult.of(method, answers, true_xy_m), _COLOURS[column]
        _draw_site(above[column], maps)
        _draw_fixes(above[column], true_xy_m, answers.xy_m, colour)
        figures = f"median {result.median_m:.2f} m, 90 % within {result.p90_m:.2f} m"
        above[column].set_title(f"{method.capitalize()}\n{figures}", color=colour, fontsize=11)
        _draw_errors(below[column], walked_m, answers.error_m(true_xy_m), colour)
    below[0].set_ylabel("error (m)")
    figure.suptitle(title, fontsize=13, weight="bold")
    handles, labels = above[-1].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    save_figure(figure, path)


def _draw_site(axes: Axes, maps: Sequence[RadioMap]) -> None:
    for radio_map in maps:
        add_discs(axes, radio_map.xy_m, 1.15 * radio_map.spacing_m).set_facecolor("#e6e6e6")
    masts_m = np.array([one.station_position_m[:2] for one in maps if one.station_position_m])
    axes.plot(*masts_m.T, "k^", ms=9, mec="white", zorder=5, label="station")
    shown_m = np.concatenate([masts_m, *(one.xy_m for one in maps)])
    low_m, high_m = shown_m.min(axis=0) - _MARGIN_M, shown_m.max(axis=0) + _MARGIN_M
    axes.set(xlim=(low_m[0], high_m[0]), ylim=(low_m[1], high_m[1]), aspect="equal")
    axes.set_axis_off()


def _draw_fixes(axes: Axes, true_xy_m: Floats, xy_m: Floats, colour: str) -> None:
    axes.plot(*true_xy_m.T, "k-", lw=0.8, zorder=4, label="true walk")
    axes.plot(*true_xy_m[0], "ko", ms=5, mfc="white", zorder=5, label="start")
    errors = list(np.stack([xy_m, true_xy_m], axis=1))
    axes.add_collection(LineCollection(errors, colors=colour, linewidths=0.6, alpha=0.6))
    axes.plot(*xy_m.T, "o", color=colour, ms=3, mew=0, label="fix, joined to its true position")


def _draw_errors(axes: Axes, walked_m: Floats, error_m: Floats, colour: str) -> None:
    """The bars are cut off, so that a few large errors do not flatten the rest."""
    axes.bar(walked_m, np.minimum(error_m, _TALLEST_BAR_M), np.diff(walked_m).mean(), fc=colour)
    axes.set(xlabel="distance walked (m)", xlim=(0, walked_m[-1]), ylim=(0, _TALLEST_BAR_M))
    axes.set_title(f"largest error: {error_m.max():.1f} m", loc="right", color=colour, fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)
