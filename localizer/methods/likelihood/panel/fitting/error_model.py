"""The error model is a probability law for peaks, so it is fitted by maximum likelihood.

That takes only the true positions, and no search.
"""

from collections.abc import Collection, Sequence
from dataclasses import asdict, replace

import numpy as np
from scipy.optimize import minimize

from localizer.arrays import Floats, Ints, offsets_of, take_rows
from localizer.compiled import inlined, kernel
from localizer.methods.likelihood.panel.fitting.labelled import Labelled
from localizer.methods.likelihood.panel.paths.records import Record, Records, record
from localizer.methods.likelihood.panel.scoring.association import (
    Scoring,
    score,
    scoring_of,
)
from localizer.methods.likelihood.panel.scoring.clutter import weigh_peaks
from localizer.methods.likelihood.panel.scoring.frame import FRAME
from localizer.methods.likelihood.panel.scoring.mixture import cells_near
from localizer.methods.likelihood.panel.scoring.pairing import add_derivatives
from localizer.methods.likelihood.panel.settings import Settings

# What is fitted by maximum likelihood, each between these limits.
_LIMITS = {
    "direct_delay_sigma_ns": (0.05, 100),
    "reflected_delay_sigma_ns": (0.05, 100),
    "direct_direction_sigma": (3e-4, 0.3),
    "reflected_direction_sigma": (3e-4, 0.3),
    "spread_weight": (0.02, 10),
    "noise_weight": (0.5, 5),
    "interference": (1e-4, 1),
    "log_power_sigma": (0.1, 3),
    "fading_weight": (0.05, 10),
    "flicker_weight": (0.01, 10),
    "amplitude_freedom": (3, 40),
    "compression": (0.02, 3),
    "place_freedom": (1.5, 40),
    "direct_blocked": (0.01, 0.9),
    "reflected_blocked": (0.03, 0.9),
    "unmapped": (0.003, 3),
    "unmapped_growth": (0.05, 1),
    "diffuse_peaks": (0.05, 20),
    "diffuse_drop": (1.5, 9),
    "diffuse_delay_ns": (10, 400),
    "diffuse_direction_sigma": (0.02, 0.6),
    "flank_peaks": (0.05, 10),
    "flank_drop": (1.5, 9),
}
_LEARNED_LIMITS = {  # Fitted too if the map was learned.
    "learned_delay_share": (0.002, 1),
    "learned_direction_share": (0.01, 1),
    "learned_power_share": (0.02, 1),
    "learned_blocked_share": (0.05, 1),
    "missing_weight": (0.05, 1),
}
_PRIOR_SIGMA = 1.0  # Of each setting's logarithm around its default; it steadies small samples.
_SPEAKING_CELLS = 3

_SPEAKER = record(x_m="f8", y_m="f8", first_at_ns="f8", weight="f8")  # A cell near the truth.


def fit_error_model(
    labelled: Sequence[Labelled], start: Settings, kept: Collection[str] = ()
) -> Settings:
    """The settings under which the captures' peaks are likeliest at their true positions.

    Those named in `kept` stay as they are in `start`.
    """
    frames = np.array([one.evidence.scoring.frame for one in labelled], FRAME)
    speakers, offsets, paths = _speakers(labelled)
    scratch = scoring_of(frames[0], start.record, np.empty((0, 0), np.float32))
    limits, tolerance = _LIMITS, 2e-4
    if paths["trust"].any():  # Most settings start near their best, so the first steps gain little.
        limits, tolerance = _LIMITS | _LEARNED_LIMITS, 2e-5
    limits = {name: limit for name, limit in limits.items() if name not in kept}
    default = np.log([getattr(Settings(), name) for name in limits])

    def settings_at(logs: Floats) -> Settings:
        return replace(start, **dict(zip(limits, np.exp(logs).tolist(), strict=True)))

    def loss(logs: Floats) -> float:
        tried = scratch._replace(settings=settings_at(logs).record)
        prior = 0.5 * (((logs - default) / _PRIOR_SIGMA) ** 2).sum()
        return (prior - _log_likelihood(tried, frames, speakers, offsets, paths)) / len(frames)

    found = minimize(
        loss,
        np.log([asdict(start)[name] for name in limits]),
        method="L-BFGS-B",
        bounds=np.log(list(limits.values())),
        # The differences are taken over long steps, because scores are float32.
        options={"eps": 3e-3, "maxiter": 25, "maxfun": 700, "ftol": tolerance},
    )
    return settings_at(found.x)


def _speakers(labelled: Sequence[Labelled]) -> tuple[Records, Ints, Records]:
    """[capture, cell] of the cells nearest each truth, and their paths, flat with offsets."""
    speakers, counts, paths = np.zeros((len(labelled), _SPEAKING_CELLS), _SPEAKER), [], []
    for row, one in zip(speakers, labelled, strict=True):
        table = one.evidence.table
        cell = cells_near(table, one.true_xy_m[None])[0][0, :_SPEAKING_CELLS]
        row["x_m"], row["y_m"] = (one.true_xy_m - table.xy_m[cell]).T
        weight = np.exp(-2 * (row["x_m"] ** 2 + row["y_m"] ** 2) / table.spacing_m**2)
        row["weight"] = weight / weight.sum()
        trigger_ns = one.evidence.scoring.frame["trigger_ns"]
        row["first_at_ns"] = (
            table.first_arrival_ns[cell] - trigger_ns + one.best_bias_s(one.clock_sigma_s)[0] * 1e9
        )
        offsets, index = take_rows(table.offsets, cell)
        counts.append(np.diff(offsets))
        paths.append(table.paths[index])
    return speakers, offsets_of(np.concatenate(counts)), np.concatenate(paths)


@kernel
def _log_likelihood(
    scratch: Scoring, frames: Records, speakers: Records, offsets: Ints, paths: Records
) -> float:
    total, gradient, curvature = 0.0, np.empty(3), np.empty((3, 3))
    for capture in range(len(frames)):
        total += weigh_peaks(frames[capture], scratch.settings)
        scoring = Scoring(
            frames[capture],
            scratch.settings,
            scratch.leftover,
            scratch.moved,
            scratch.odds,
            scratch.free,
        )
        mixture = 1e-30
        for slot, speaker in enumerate(speakers[capture]):
            row = capture * _SPEAKING_CELLS + slot
            own = paths[offsets[row] : offsets[row + 1]]
            mixture += speaker.weight * np.exp(
                _over_bias(scoring, own, speaker, gradient, curvature)
            )
        total += np.log(mixture)
    return total


@inlined
def _over_bias(
    scoring: Scoring, paths: Records, speaker: Record, gradient: Floats, curvature: Floats
) -> float:
    """The score with the bias integrated out, by Laplace's method.

    Holding the bias at its best value would make the strongest path's delay look exact.
    """
    value, count = score(scoring, paths, speaker.x_m, speaker.y_m, speaker.first_at_ns, 0.0)
    gradient[:], curvature[:] = 0, 0
    add_derivatives(scoring, paths, count, gradient, curvature)
    precision = curvature[2, 2] + scoring.frame.bins_per_ns**2
    first_at_ns = speaker.first_at_ns + gradient[2] / precision
    value, _ = score(scoring, paths, speaker.x_m, speaker.y_m, first_at_ns, 0.0)
    return value - 0.5 * np.log(precision)
