"""Renders an evaluation as one HTML page that needs no other file, network or script."""

import base64
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib import rc_context
from matplotlib.figure import Figure

from localizer.evaluation.results import Evaluation, Result
from localizer.evaluation.statistics import HIT_RADIUS_M
from localizer.evaluation.systems import CLOCKED_BASELINE, SYSTEMS
from localizer.radio.sounder import Condition
from rmstore.report import charts
from rmstore.report.bound_map import bound_maps

_FIRST_SHOWN = Condition(snr_db=10.0)


def render_report(evaluation: Evaluation, title: str) -> str:
    templates = Environment(
        loader=PackageLoader(__name__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(metres=_metres, shade=_shade)
    conditions = evaluation.conditions
    best = _best_method(evaluation)
    with rc_context(charts.STYLE):
        sweep = charts.snr_sweep(evaluation.results)
        return templates.get_template("report.html").render(
            title=title,
            evaluation=evaluation,
            systems=SYSTEMS,
            line=charts.line_of,
            best=best,
            clocked=CLOCKED_BASELINE,
            hit_radius_m=HIT_RADIUS_M,
            sweep=sweep and _embedded(sweep),
            panels=[_panel(evaluation, condition, best) for condition in conditions],
            first_shown=conditions.index(_FIRST_SHOWN) if _FIRST_SHOWN in conditions else 0,
        )


def _panel(evaluation: Evaluation, condition: Condition, best: str) -> dict[str, Any]:
    outcomes = {one.method: one for one in evaluation.outcomes if one.condition == condition}
    results = {one.method: one for one in evaluation.results if one.condition == condition}
    contenders = [one for one in results.values() if not SYSTEMS[one.method].is_oracle]
    mapped = [
        outcomes[name] for name in dict.fromkeys([best, CLOCKED_BASELINE, evaluation.baseline])
    ]
    asked = 1 - evaluation.alpha
    return {
        "condition": condition,
        "results": results,
        "least_median_m": min(one.median_m for one in contenders),
        "least_p90_m": min(one.p90_m for one in contenders),
        "undercovered": [
            name
            for name, outcome in outcomes.items()
            if results[name].coverage < asked - 3 * outcome.coverage_error(asked)
        ],
        "distribution": _embedded(charts.error_distribution(list(outcomes.values()))),
        "coverage": _embedded(charts.coverage([outcomes[one.method] for one in contenders])),
        "map": _embedded(charts.error_maps(mapped, evaluation.map_xy_m)),
        "bound_map": evaluation.bound and _embedded(bound_maps(evaluation.bound, [condition])),
    }


def _best_method(evaluation: Evaluation) -> str:
    """Return the method with the lowest mean log(1 m + error), over all medians and p90s."""

    def typical(results: Sequence[Result]) -> float:
        return np.log1p([(one.median_m, one.p90_m) for one in results]).mean()

    return min(
        (name for name in evaluation.methods if not SYSTEMS[name].is_oracle),
        key=lambda name: typical([one for one in evaluation.results if one.method == name]),
    )


def _embedded(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg", dpi=110, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def _metres(value_m: float, sign: str = "") -> str:
    if math.isinf(value_m):
        return "unbounded"
    return f"{value_m:{sign}.{2 if abs(value_m) < 9.995 else 1}f}".replace("-", "−")


def _shade(error_m: float) -> str:
    """Return the opacity of a table entry's background: clear at 1 m, darkest at 100 m."""
    return f"{0.55 * min(math.log10(max(error_m, 1.0)) / 2, 1.0):.2f}"
