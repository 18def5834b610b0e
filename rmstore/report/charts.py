"""Draws the report's charts. They have no legend of methods, because the page has a shared one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter, PercentFormatter

from localizer.arrays import Floats
from localizer.evaluation.results import ASKED_COVERAGES, Outcome, Result
from localizer.evaluation.systems import BASELINE, CLOCKED_BASELINE, SYSTEMS

STYLE: dict[Any, Any] = {
    "axes.edgecolor": "#9aa3ad",
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10.5,
    "axes.titleweight": "bold",
    "figure.constrained_layout.use": True,
    "font.size": 9.5,
    "grid.color": "#e8ebee",
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "rmstore",  # The same figures give the same file.
}
# Okabe and Ito's colours, which the colour-blind can tell apart.
_LEADING = {
    "likelihood": "#009e73",
    "palm": "#d55e00",
    CLOCKED_BASELINE: "#0072b2",
    BASELINE: "#222222",
}
_OTHERS = {"joint-correlation": "#56b4e9", "weighted-knn": "#cc79a7", "oracle-cell": "#8a939c"}
_BOUND_LINE: dict[str, Any] = {"color": "#5b6570", "linewidth": 1.3, "linestyle": "dashdot"}
_SMALLEST_ERROR_M = 0.1


def line_of(method: str) -> dict[str, Any]:
    """Return a method's line style, which is the same in every chart of every report."""
    if method in _LEADING:
        return {"color": _LEADING[method], "linewidth": 2.2, "linestyle": "solid", "zorder": 3}
    order = list(SYSTEMS).index(method)
    colour = _OTHERS.get(method) or to_hex(colormaps["tab10"](order % 10))
    style = "dotted" if SYSTEMS[method].is_oracle else "dashed" if "palm" in method else "solid"
    return {"color": colour, "linewidth": 1.3, "linestyle": style}


def snr_sweep(results: Sequence[Result]) -> Figure | None:
    """Plot error against SNR, or return None if only one SNR was evaluated.

    It shows the snapshot count and the clock that were evaluated at the most SNRs.
    """
    settings = [replace(one.condition, snr_db=0) for one in results]
    chosen = max(settings, key=settings.count)
    swept = [one for one, setting in zip(results, settings, strict=True) if setting == chosen]
    swept.sort(key=lambda one: one.snr_db)
    if swept[0].snr_db == swept[-1].snr_db:
        return None
    figure = Figure(figsize=(11, 3.6))
    held = str(chosen).removeprefix("0 dB ")
    panels = [
        ("p90_m", "bound_p90_m", "90th-percentile error"),
        ("median_m", "bound_m", "Median error"),
    ]
    for axes, (column, bound_column, title) in zip(figure.subplots(1, 2), panels, strict=True):
        bound_m = {one.snr_db: getattr(one, bound_column) for one in swept}
        axes.plot(list(bound_m), list(bound_m.values()), label="Cramér-Rao bound", **_BOUND_LINE)
        axes.legend(loc="lower left")
        for method in dict.fromkeys(one.method for one in swept):
            points = [(one.snr_db, getattr(one, column)) for one in swept if one.method == method]
            axes.plot(*np.transpose(points), marker="o", markersize=3.5, **line_of(method))
        axes.set(title=f"{title} against SNR ({held})", xlabel="SNR (dB)", ylabel="metres")
        axes.set_xticks(sorted({one.snr_db for one in swept}))
        log_metres(axes, "y")
    return figure


def error_distribution(outcomes: Sequence[Outcome]) -> Figure:
    figure = Figure(figsize=(5.5, 3.7))
    axes = figure.subplots()
    share = np.linspace(0, 1, 201)
    for one in outcomes:
        error_m = np.quantile(one.error_m, share, method="inverted_cdf")
        axes.step(error_m.clip(_SMALLEST_ERROR_M), share, **line_of(one.method))
    axes.set(title="Error distribution", xlabel="error (m)", ylabel="fixes within that error")
    axes.set(ylim=(0, 1.01), yticks=[0, 0.25, 0.5, 0.75, 0.9, 1])
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    log_metres(axes, "x")
    return figure


def coverage(outcomes: Sequence[Outcome]) -> Figure:
    figure = Figure(figsize=(5.5, 3.7))
    axes = figure.subplots()
    asked = np.linspace(ASKED_COVERAGES[0], 1, 60)
    noise = 2 * max(outcomes, key=lambda one: one.coverage_error(0.5)).coverage_error(asked)
    band = "as asked, ± 2 standard errors"
    axes.fill_between(
        asked, asked - noise, (asked + noise).clip(max=1), color="#dde1e6", label=band
    )
    for one in outcomes:
        axes.plot(ASKED_COVERAGES, one.achieved_coverage, **line_of(one.method))
    axes.set(title="Coverage of the radius", xlabel="asked", ylabel="achieved")
    axes.legend(loc="lower right")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    return figure


def error_maps(outcomes: Sequence[Outcome], map_xy_m: Floats) -> Figure:
    """Draw each query at its true position, coloured by its error, over the map's cells."""
    width_m, height_m = np.ptp(np.vstack([map_xy_m, outcomes[0].true_xy_m]), axis=0) + 1
    height = float(np.clip(9.5 / len(outcomes) * height_m / width_m, 1.6, 4.5))
    figure = Figure(figsize=(11, height + 0.85))
    panels = figure.subplots(1, len(outcomes), sharex=True, sharey=True, squeeze=False)[0]
    cells_m = map_xy_m[:: 1 + len(map_xy_m) // 20_000]
    norm = LogNorm(0.5, 50, clip=True)
    for axes, one in zip(panels, outcomes, strict=True):
        axes.scatter(*cells_m.T, s=9, color="#e3e6ea", linewidths=0, rasterized=True)
        worst_last = np.argsort(one.error_m)
        dots = axes.scatter(
            *one.true_xy_m[worst_last].T,
            c=one.error_m[worst_last].clip(0.5),
            s=11,
            norm=norm,
            cmap="viridis_r",
            linewidths=0,
            rasterized=True,
        )
        axes.set(title=SYSTEMS[one.method].title, xlabel="x (m)", aspect="equal")
        axes.grid(False)
    panels[0].set_ylabel("y (m)")
    bar = figure.colorbar(dots, ax=panels, label="error (m)", pad=0.015, shrink=0.85)
    bar.set_ticks([0.5, 1, 2, 5, 10, 20, 50], labels=["≤ 0.5", "1", "2", "5", "10", "20", "≥ 50"])
    bar.minorticks_off()
    return figure


def log_metres(axes: Axes, which: str) -> None:
    """Make the "x" or "y" axis logarithmic, with labels at 1, 2, 5, 10 and so on."""
    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FormatStrFormatter("%g"))
    axis.set_minor_formatter(NullFormatter())
