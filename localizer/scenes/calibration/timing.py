"""The stations' delays against each other, and the ways of devices' clocks, from labelled walks."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import combinations, pairwise

import numpy as np

from localizer.methods.likelihood.panel.evidence import PanelEvidence
from localizer.methods.likelihood.panel.fitting.labelled import Labelled
from localizer.scenes.calibration.records import StationDelay
from localizer.scenes.calibration.scores import Walk
from localizer.scenes.filter.motion import ClockModel

Biases = list[
    tuple[float, dict[str, float]]
]  # One device: each row's time, and bias in ns by station.

_LEAST_SCORE = 2.0  # A capture that fits its true position worse than this gives no sure bias.
_FEWEST_SHARED = 5  # Captures that two stations must both have heard, to be linked.
_FEWEST_STEPS = 50
_SIGMAS_PER_MAD = 1.4826
_MEDIAN_EFFICIENCY = 2 / np.pi
_JUMP_SIGMAS = 4.0


def biases_of(walk: Walk) -> Biases:
    """The clock bias that each station's capture implies at the true position."""
    rows: Biases = []
    for heard, time_s, xy_m in zip(walk.heard, walk.time_s.tolist(), walk.true_xy_m, strict=True):
        found = {}
        for one in heard.hearings if np.isfinite(xy_m).all() else ():
            assert isinstance(one.evidence, PanelEvidence)
            if one.evidence.is_heard and np.isfinite(one.clock_sigma_s):
                bias_s, score = Labelled(one.evidence, xy_m, np.inf).best_bias_s(np.inf)
                if score > _LEAST_SCORE:
                    found[one.station] = bias_s * 1e9
        rows.append((time_s, found))
    return rows


def fit_delays(devices: Sequence[Biases]) -> dict[str, StationDelay]:
    """Where two stations hear one transmission, the device's clock cancels from their difference.

    Least squares over those differences also links two stations that share nothing, through a
    third. The offsets of linked stations average to 0, so their common delay stays as it was.
    """
    gaps_ns: dict[tuple[str, str], list[float]] = defaultdict(list)
    for _, found in (row for rows in devices for row in rows):
        for one, other in combinations(sorted(found), 2):
            gaps_ns[one, other].append(found[one] - found[other])
    links = {pair: np.array(gaps) for pair, gaps in gaps_ns.items() if len(gaps) >= _FEWEST_SHARED}
    names = sorted({name for pair in links for name in pair})
    precision, pull = np.zeros((len(names), len(names))), np.zeros(len(names))
    for (one, other), gaps in links.items():
        sigma_ns = max(_SIGMAS_PER_MAD * np.median(abs(gaps - np.median(gaps))), 1.0)
        weight = _MEDIAN_EFFICIENCY * len(gaps) / sigma_ns**2
        sign = np.equal(names, one) * 1.0 - np.equal(names, other)
        precision += weight * np.outer(sign, sign)
        pull += weight * sign * np.median(gaps)
    covariance = np.linalg.pinv(precision, 1e-9, hermitian=True)
    return {
        name: StationDelay(offset_s=float(offset_ns) * 1e-9, sigma_s=float(variance) ** 0.5 * 1e-9)
        for name, offset_ns, variance in zip(
            names, covariance @ pull, np.diag(covariance), strict=True
        )
    }


def fit_clock(
    devices: Sequence[Biases], delays: Mapping[str, StationDelay], timing_sigma_ns: float
) -> ClockModel:
    """From the changes of bias between a device's captures. The defaults, if there are too few."""
    steps = []
    for rows in devices:
        known = [
            (
                time_s,
                np.median(
                    [
                        ns - 1e9 * delays[k].offset_s if k in delays else ns
                        for k, ns in found.items()
                    ]
                ),
            )
            for time_s, found in rows
            if found
        ]
        steps += [(b[0] - a[0], b[1] - a[1]) for a, b in pairwise(known) if 0 < b[0] - a[0] < 10]
    if len(steps) < _FEWEST_STEPS:
        return ClockModel()
    elapsed_s, change_ns = np.transpose(steps)
    # The lower third of the changes holds no jumps, even if these are frequent.
    sigma_ns = max(np.quantile(abs(change_ns), 1 / 3) / 0.43, 0.1)
    is_jump = abs(change_ns) > _JUMP_SIGMAS * sigma_ns
    drift_ns2 = max(np.mean(change_ns[~is_jump] ** 2) - 2 * timing_sigma_ns**2, 0.25 * sigma_ns**2)
    return ClockModel(
        drift_ns_per_root_s=float(np.sqrt(drift_ns2 / elapsed_s.mean())),
        jumps_per_s=float(-np.log1p(-(is_jump.sum() + 1) / (len(steps) + 2)) / elapsed_s.mean()),
    )
