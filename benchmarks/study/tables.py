"""Writes the study's results as Markdown. A case that has not been run yet shows a dash."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from benchmarks.study import plan, published
from benchmarks.study.folder import Arrays
from benchmarks.study.plan import Case
from benchmarks.study.runner import Study
from localizer.evaluation.statistics import hit_rate, paired_gain

_MISSING = "–"
_STRESSED = (*plan.LEADERS[:2], "palm-refined", *plan.LEADERS[2:])
_SWEPT = (*plan.LEADERS[:2], "palm-physics", *plan.LEADERS[2:])


def markdown(study: Study) -> str:
    """Return results.md. docs/paper-study-tables.md has the same headings, in the same order."""
    sections = {
        "Every system": _systems(study),
        "Gains": _gains(study),
        "SNR and snapshots": _cases(
            study, _SWEPT, [*plan.BY_SNR.values(), *plan.BY_SNAPSHOTS.values()]
        ),
        "Bandwidth and antennas": _cases(
            study, _STRESSED, [*plan.BY_BANDWIDTH_MHZ.values(), *plan.BY_ANTENNAS.values()]
        ),
        "Deviations": _cases(study, _STRESSED, [plan.CLEAN, *plan.DEVIATIONS]),
        "Without a clock, and from the map's own cells": _cases(
            study, _STRESSED, [plan.UNSYNCHRONIZED, plan.IN_DATABASE]
        ),
        "Ablations": _cases(study, plan.ABLATIONS, plan.ABLATED),
        "Rank of the true cell": _ranks(study),
        "Identification and calibration": _radii(study),
        "Delay laws": _table(["Figure", "Value"], _rounded(study.delay_laws().items())),
        "Two-point ambiguity": _table(
            list(study.two_point()[0]), _rounded(row.values() for row in study.two_point())
        ),
        "Training cost": _costs(study),
    }
    return (
        f"# The paper's study on {len(study.radio_map):,} cells and "
        f"{len(study.channels):,} simulated queries\n\n"
        "Errors are median / p90 in metres. The paper's figures, in brackets, are for its own "
        "scene. Gains have 95 % paired-bootstrap intervals, and radii are asked to hold 90 %. "
        "Bandwidths, antennas and deviations are at 20 dB, with every method retrained for each "
        "sounder. Other tables that name no condition are at 15 dB S=4.\n"
        + "".join(f"\n## {title}\n\n{table}\n" for title, table in sections.items())
    )


def _systems(study: Study) -> str:
    def row(name: str) -> list[str]:
        hits = _figure(study, name, plan.NOMINAL, lambda one: f"{hit_rate(one['error_m']):.2f}")
        if name in published.HIT_RATES:
            hits += f" ({published.HIT_RATES[name]:.2f})"
        return [_title(name), *(_errors(study, name, case) for case in plan.HEADLINE), hits]

    header = ["System", *(case.label for case in plan.HEADLINE), "Hits at 15 dB"]
    return _table(header, map(row, plan.SYSTEMS))


def _cases(study: Study, names: Sequence[str], cases: Sequence[Case]) -> str:
    rows = (
        [case.label, *(_errors(study, name, case) for name in names)]
        for case in dict.fromkeys(cases)
    )
    return _table(["Case", *map(_title, names)], rows)


def _gains(study: Study) -> str:
    def gain(name: str, rival: str, case: Case, quantile: float) -> str:
        ours, theirs = study.answers(name, case), study.answers(rival, case)
        if ours is None or theirs is None:
            return _MISSING
        rng = np.random.default_rng(study.seed)
        found = paired_gain(theirs["error_m"], ours["error_m"], quantile, rng)
        share = found.gain_m / np.quantile(theirs["error_m"], quantile)
        return f"{found.gain_m:.1f} [{found.low_m:.1f}, {found.high_m:.1f}], {100 * share:.0f} %"

    duels = [("palm", "correlation"), ("palm", "clocked-correlation"), ("likelihood", "palm")]
    rows = (
        [f"{_title(name)} over {_title(rival)}", statistic]
        + [gain(name, rival, case, quantile) for case in plan.HEADLINE]
        for name, rival in duels
        for statistic, quantile in (("p90", 0.9), ("median", 0.5))
    )
    return _table(["Gain (m)", "In", *(case.label for case in plan.HEADLINE)], rows)


def _radii(study: Study) -> str:
    columns: list[tuple[Case, Callable[[Arrays], str]]] = [
        (plan.IN_DATABASE, lambda one: f"{one['identified'].mean():.2f}"),
        (plan.NOMINAL, lambda one: f"{np.median(one['radius_m']):.1f}"),
        (plan.NOMINAL, lambda one: f"{np.mean(one['error_m'] <= one['radius_m']):.3f}"),
    ]
    rows = (
        [_title(name), *(_figure(study, name, *column) for column in columns)]
        for name in plan.LEADERS
    )
    return _table(["System", "Exact cell", "Median radius (m)", "Coverage"], rows)


def _ranks(study: Study) -> str:
    columns: list[Callable[[Arrays], str]] = [
        lambda one: f"{np.median(one['rank']):.0f}",
        lambda one: f"{np.mean(one['rank'] <= 20):.3f}",
        lambda one: f"{np.mean(one['rank'] > 100):.3f}",
    ]
    rows = (
        [_title(name), *(_figure(study, name, plan.NOMINAL, column) for column in columns)]
        for name in plan.ABLATIONS
    )
    return _table(["Score", "Median rank", "In the top 20", "Beyond 100"], rows)


def _costs(study: Study) -> str:
    rows = []
    for name, system in plan.SYSTEMS.items():
        if answers := study.answers(name, plan.NOMINAL):
            model, fit_cpu_s = study.model(system, plan.NOMINAL.sounder)
            weights = sum(array.size for array in model.arrays.values())
            fitted = [f"{weights:,}", f"{fit_cpu_s:.0f}"]
            rows.append([system.title, *fitted, f"{1000 * answers['time_per_fix_s']:.2f}"])
    return _table(["System", "Weights", "Fit (CPU s)", "Fix (CPU ms)"], rows)


def _errors(study: Study, name: str, case: Case) -> str:
    ours = _figure(study, name, case, lambda one: _pair(np.quantile(one["error_m"], [0.5, 0.9])))
    theirs = published.ERRORS_M.get((name, case.label))
    return f"{ours} ({_pair(theirs)})" if theirs else ours


def _figure(study: Study, name: str, case: Case, describe: Callable[[Arrays], str]) -> str:
    answers = study.answers(name, case)
    return _MISSING if answers is None else describe(answers)


def _pair(values_m: Iterable[float | None]) -> str:
    return " / ".join(f"{value:.1f}" for value in values_m if value is not None)


def _title(name: str) -> str:
    return plan.SYSTEMS[name].title


def _rounded(rows: Iterable[Iterable[str | float]]) -> Iterator[list[str]]:
    return ([str(round(v, 3) if isinstance(v, float) else v) for v in row] for row in rows)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
