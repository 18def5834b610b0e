"""Reading the captures and correcting the map, in turns.

A better map pairs more of a capture's peaks with its paths, and more pairs give a better map. But
a capture must not be read against a map that it has shaped, or it would only confirm itself. So the
captures are dealt into folds, and each fold is read against a draft that the other folds made.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from localizer.arrays import Floats
from localizer.learning.changes import ray_quantities
from localizer.learning.drafts import Corrector, Draft
from localizer.learning.reading import DELAY, POWER, Reading, read
from localizer.methods.likelihood.panel.capture.peaks import Peaks
from localizer.methods.likelihood.panel.estimator import PanelLikelihood
from localizer.methods.likelihood.panel.fitting.error_model import fit_error_model
from localizer.methods.likelihood.panel.fitting.labelled import Labelled
from localizer.methods.likelihood.panel.settings import Settings
from localizer.parallel import in_threads
from localizer.progress import Progress
from localizer.radio.sounder import Sounder

FOLDS = 4
_ROUNDS = 5
_FIRST_ROUND_WITH_NEW_PATHS = 2
_REFIT_CAPTURES = 500
_REFIT_ROUND = 1  # After it, pairing expects the smaller errors of a corrected map.
_LEAST_CLAIM = 0.5  # A peak is surplus if the traced paths together claim less of it.
_LEAST_PRECISION = 0.01
# These describe a path that no capture has corrected. They stay as the traced map gave them.
AS_TRACED = (
    *("direct_delay_sigma_ns", "reflected_delay_sigma_ns", "log_power_sigma"),
    *("direct_direction_sigma", "reflected_direction_sigma", "direct_blocked", "reflected_blocked"),
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Sample:
    """A labelled capture that the station heard, reduced to its peaks."""

    peaks: Peaks
    trigger_s: float  # Less the station's delay, which the maps here do not hold.
    xy_m: Floats  # [xy]: the label
    clock_sigma_s: float
    fold: int

    def against(self, estimator: PanelLikelihood, later_s: float) -> Labelled:
        """`later_s` is how much more delay the station has than `trigger_s` allows for."""
        evidence = estimator.evidence_of(self.peaks, self.trigger_s - later_s)
        return Labelled(evidence, self.xy_m, self.clock_sigma_s)


@dataclass(frozen=True, kw_only=True, eq=False)
class Rounds:
    whole: Draft  # From every sample.
    drafts: list[Draft]  # [fold]: from the samples of the other folds
    xy_m: Floats  # [sample, xy]: the likeliest position, given both the label and the capture
    settings: Settings
    sounder: Sounder

    def unseen_by_their_map(self, samples: Sequence[Sample]) -> list[Labelled]:
        """The samples that kept their raw values, each against the draft that it had no part in.

        They show how wrong the learned map will be for a new device.
        """
        estimators = [
            PanelLikelihood.under(one.radio_map, self.sounder, self.settings) for one in self.drafts
        ]
        return [
            replace(one, xy_m=xy_m).against(estimators[one.fold], self.drafts[one.fold].later_s)
            for one, xy_m in zip(samples, self.xy_m, strict=True)
            if one.peaks.has_samples
        ]


def run_rounds(
    corrector: Corrector, samples: Sequence[Sample], settings: Settings, progress: Progress
) -> Rounds:
    """`settings` says how wrong the map is at the start."""
    settings = replace(settings, coherent_share=0.0)  # That score needs the samples themselves.
    drafts = [corrector.uncorrected()] * (FOLDS + 1)  # The last one is made from every fold.
    rows = [np.flatnonzero([one.fold == fold for one in samples]) for fold in range(FOLDS)]
    folds = [[samples[row] for row in own.tolist()] for own in rows]
    for done in range(_ROUNDS):
        progress("Correcting the map", done, _ROUNDS)
        work = partial(_read_fold, corrector, settings)
        labelled, readings = zip(
            *in_threads(work, list(zip(drafts, folds, strict=False))), strict=True
        )
        if done == _REFIT_ROUND:
            every = [one for own in labelled for one in own]
            settings = fit_error_model(
                every[:: -(-len(every) // _REFIT_CAPTURES)], settings, AS_TRACED
            )
        given = [
            [one for other in range(FOLDS) if other != fold for one in readings[other]]
            for fold in range(FOLDS + 1)
        ]
        drafts = corrector.redraft(
            drafts, given, with_new_paths=done >= _FIRST_ROUND_WITH_NEW_PATHS
        )
    progress("Correcting the map", _ROUNDS, _ROUNDS)
    xy_m = np.empty((len(samples), 2))
    xy_m[np.concatenate(rows)] = [one.xy_m for one in given[-1]]
    return Rounds(
        whole=drafts[-1],
        drafts=drafts[:-1],
        xy_m=xy_m,
        settings=settings,
        sounder=corrector.sounder,
    )


def _read_fold(
    corrector: Corrector, settings: Settings, task: tuple[Draft, Sequence[Sample]]
) -> tuple[list[Labelled], list[Reading]]:
    """The samples against the draft at their likeliest positions, and their readings."""
    draft, samples = task
    estimator = PanelLikelihood.under(draft.radio_map, corrector.sounder, settings)
    offsets = draft.radio_map.rays.offsets
    power = ray_quantities(draft.radio_map, corrector.sounder)[:, POWER]
    cell_power = np.logaddexp.reduceat(power, offsets[:-1])
    labelled, readings = [], []
    for sample in samples:
        one = sample.against(estimator, draft.later_s)
        reading, table = read(one, corrector.position_sigma_m), one.evidence.table
        cell = reading.cell
        in_table = np.logaddexp.reduce(
            table.paths["log_power"][table.offsets[cell] : table.offsets[cell + 1]]
        )
        labelled.append(replace(one, true_xy_m=reading.xy_m))
        readings.append(_about_the_trace(reading, draft, cell_power[cell] - in_table))
    return labelled, readings


def _about_the_trace(reading: Reading, draft: Draft, to_path_gain: float) -> Reading:
    """Gaps from the traced rays instead of the draft's, and the peaks' powers as path gains."""
    gaps, peaks = reading.gaps.copy(), reading.peaks.copy()
    gaps["ray"] = draft.origin[draft.radio_map.rays.offsets[reading.cell] + gaps["ray"]]
    is_traced = gaps["ray"] < len(draft.change)
    peaks["is_surplus"] = reading.claims[is_traced].sum(axis=0) < _LEAST_CLAIM
    peaks["value"][:, POWER] += to_path_gain
    gaps = gaps[is_traced & (gaps["precision"][:, POWER] > _LEAST_PRECISION)]
    gaps["value"] += draft.change[gaps["ray"]]
    gaps["value"][:, DELAY] += draft.later_s * 1e9
    return replace(reading, gaps=gaps, peaks=peaks, faintest=reading.faintest + to_path_gain)
