"""Why a fix is where it is: the observation, the best cell's prediction and the posterior."""

import os

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from localizer.inference.explanation import Explanation
from localizer.radio.sounder import beam_u
from rmstore.pictures.saving import save_figure

_FIX_COLOUR, _CELL_COLOUR = "#d62728", "#d9d9d9"
_SHOWN_DELAYS = 96
_FAINTEST = 1e-3  # Of the likeliest point.


def save_explanation(explanation: Explanation, path: str | os.PathLike[str]) -> None:
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    panels = figure.subplot_mosaic([["observed", "map"], ["predicted", "near"]])
    _draw_power(figure, panels["observed"], panels["predicted"], explanation)
    for name, title in (("map", "Posterior on the map"), ("near", "Around the fix")):
        _draw_posterior(panels[name], explanation, dot_size=9 if name == "map" else 24)
        panels[name].set(title=title, xlabel="x (m)", ylabel="y (m)")
        panels[name].set_aspect("equal", adjustable="datalim" if name == "map" else "box")
    fix = explanation.fix
    reach_m = max(1.6 * fix.radius_m, 3.0) if np.isfinite(fix.radius_m) else 30.0
    panels["near"].set_xlim(fix.x_m - 1.7 * reach_m, fix.x_m + 1.7 * reach_m)
    panels["near"].set_ylim(fix.y_m - reach_m, fix.y_m + reach_m)
    figure.legend(*panels["map"].get_legend_handles_labels(), loc="outside lower right", ncols=5)
    figure.suptitle(
        f"({fix.x_m:.1f}, {fix.y_m:.1f}) m, within {fix.radius_m:.1f} m at {1 - fix.alpha:.0%} "
        f"({fix.basis})  ·  {fix.status}  ·  {fix.method}  ·  {fix.snr_db:.0f} dB"
    )
    save_figure(figure, path)


def _draw_power(figure: Figure, upper: Axes, lower: Axes, explanation: Explanation) -> None:
    delay_ns, u = explanation.delay_s * 1e9, beam_u(len(explanation.observed))
    peak = int(explanation.observed.max(axis=0).argmax())
    first = min(max(peak - _SHOWN_DELAYS // 4, 0), max(len(delay_ns) - _SHOWN_DELAYS, 0))
    shown = slice(first, first + _SHOWN_DELAYS)
    top_db = max(10 * np.log10(explanation.observed.max()), 6.0)
    for axes, title, power in (
        (upper, "Observed", explanation.observed),
        (lower, f"Predicted by cell {explanation.fix.cell}", explanation.predicted),
    ):
        power_db = 10 * np.log10(np.maximum(power[:, shown], 1e-3))
        mesh = axes.pcolormesh(delay_ns[shown], u, power_db, cmap="magma", vmin=0, vmax=top_db)
        axes.set(title=title, xlabel="delay (ns)", ylabel="u")
    figure.colorbar(mesh, ax=[upper, lower], label="power over noise (dB)", aspect=40, pad=0.01)


def _draw_posterior(axes: Axes, explanation: Explanation, dot_size: float) -> None:
    fix, posterior = explanation.fix, explanation.posterior
    x_m, y_m = explanation.cell_xy_m[:: max(1, len(explanation.cell_xy_m) // 50_000)].T
    axes.scatter(x_m, y_m, s=dot_size / 2, c=_CELL_COLOUR, lw=0, label="cells", rasterized=True)
    relative = posterior.probability / posterior.probability.max()
    order = np.argsort(relative)[np.sort(relative) > _FAINTEST]
    axes.scatter(
        posterior.xy_m[order, 0],
        posterior.xy_m[order, 1],
        s=dot_size,
        c=relative[order],
        cmap="viridis_r",
        norm=LogNorm(_FAINTEST, 1),
        lw=0,
        label="posterior (darker is likelier)",
    )
    axes.plot(fix.x_m, fix.y_m, "+", color=_FIX_COLOUR, ms=12, mew=2, label="fix")
    if np.isfinite(fix.radius_m):
        axes.add_patch(Circle((fix.x_m, fix.y_m), fix.radius_m, fill=False, color=_FIX_COLOUR))
    if np.isfinite(explanation.true_xy_m).all():
        axes.plot(*explanation.true_xy_m, "*", mfc="white", mec="black", ms=13, label="truth")
    if explanation.station_position_m:
        axes.plot(*explanation.station_position_m[:2], "k^", ms=9, label="station")
