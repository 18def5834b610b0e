"""The study's plots. What has not been run yet is left out."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.study import plan, published
from benchmarks.study.plan import Case
from benchmarks.study.runner import Study
from rmstore.pictures.saving import save_figure
from rmstore.report.charts import STYLE, line_of, log_metres

_LINES = "Solid: median. Dashed: 90th percentile."


def save_all(study: Study, folder: Path) -> None:
    plots = {
        "systems": _systems,
        "sweeps": _sweeps,
        "deviations": _deviations,
        "two-point": _two_point,
    }
    with rc_context(STYLE):
        for name, plot in plots.items():
            save_figure(plot(study), folder / f"study-{name}.png")


def _systems(study: Study) -> Figure:
    figure = Figure(figsize=(10, 6.6))
    cases = (plan.NOMINAL, plan.BY_SNR[10], plan.BY_SNR[5])
    panels = figure.subplots(1, len(cases), sharex=True, sharey=True)
    for axes, case in zip(panels, cases, strict=True):
        for row, name in enumerate(plan.SYSTEMS):
            if ours_m := _median_and_p90_m(study, name, case):
                _span(axes, ours_m, row - 0.13, "#0072b2", "this map")
            if theirs_m := published.ERRORS_M.get((name, case.label)):
                _span(axes, theirs_m, row + 0.22, "#b0b7bf", "the paper, on its own scene")
        axes.set(title=case.label, xlabel="error (m)", xlim=(0.4, 130))
        log_metres(axes, "x")
    panels[0].set_yticks(range(len(plan.SYSTEMS)), [one.title for one in plan.SYSTEMS.values()])
    panels[0].set_ylim(len(plan.SYSTEMS) - 0.4, -0.7)
    _legend(figure, panels[1], "Dot: median. End of the line: 90th percentile.")
    return figure


def _span(axes: Axes, errors_m: published.Pair, y: float, colour: str, label: str) -> None:
    given_m = [value for value in errors_m if value is not None]
    style: dict[str, Any] = {"marker": "o", "markevery": [0], "markersize": 5, "linewidth": 2}
    axes.plot(given_m, [y] * len(given_m), color=colour, label=label, **style)


def _sweeps(study: Study) -> Figure:
    return _curves(
        study,
        {
            "SNR (dB), S=4": plan.BY_SNR,
            "snapshots, 10 dB": plan.BY_SNAPSHOTS,
            "bandwidth (MHz), 20 dB": plan.BY_BANDWIDTH_MHZ,
            "antennas, 20 dB": plan.BY_ANTENNAS,
        },
    )


def _deviations(study: Study) -> Figure:
    sweeps: dict[str, dict[float, Case]] = {}
    for case in plan.DEVIATIONS:
        assert case.deviation
        axis, size = case.deviation
        label = f"{axis} deviation ({plan.DEVIATION_UNITS[axis]})"
        sweeps.setdefault(label, {0: plan.CLEAN})[size] = case
    return _curves(study, sweeps)


def _curves(study: Study, sweeps: Mapping[str, Mapping[Any, Case]]) -> Figure:
    figure = Figure(figsize=(10, 3.5))
    panels = figure.subplots(1, len(sweeps), sharey=True)
    for axes, (label, cases) in zip(panels, sweeps.items(), strict=True):
        for name in plan.LEADERS:
            found = [_median_and_p90_m(study, name, case) for case in cases.values()]
            median_m, p90_m = np.transpose([pair or (np.nan, np.nan) for pair in found])
            colour, title = line_of(name)["color"], plan.SYSTEMS[name].title
            axes.plot(median_m, "o-", color=colour, markersize=3.5, label=title)
            axes.plot(p90_m, "--", color=colour, linewidth=1.2)
        axes.set_xticks(range(len(cases)), [f"{value:g}" for value in cases])
        axes.set(xlabel=label, ylim=(0.3, 130))
        log_metres(axes, "y")
    panels[0].set_ylabel("error (m)")
    _legend(figure, panels[0], _LINES)
    return figure


def _two_point(study: Study) -> Figure:
    figure = Figure(figsize=(6, 3.2))
    axes, rows = figure.subplots(), study.two_point()
    curves = {
        "averaged_power": ("o-", "#d55e00", "a detector on averaged power"),
        "likelihood_ratio": ("o-", "#0072b2", "the likelihood ratio, which is optimal"),
        "bound": ("-", "#222222", "Theorem 1's bound"),
    }
    for column, (style, colour, label) in curves.items():
        points = np.array([(row["separation_ns"], row[column]) for row in rows])
        axes.plot(*points.T, style, color=colour, markersize=3.5, label=label)
    axes.set(xlabel="separation (ns)", ylabel="error rate", xlim=(0, None), ylim=(0, 0.52))
    axes.set_title(f"One path or two? 100 MHz, {plan.NOMINAL.label}")
    axes.legend()
    return figure


def _median_and_p90_m(study: Study, name: str, case: Case) -> tuple[float, float] | None:
    answers = study.answers(name, case)
    return None if answers is None else tuple(np.quantile(answers["error_m"], [0.5, 0.9]))


def _legend(figure: Figure, axes: Axes, title: str) -> None:
    handles, labels = axes.get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    figure.legend(once.values(), once, loc="outside upper center", ncols=4, title=title)
