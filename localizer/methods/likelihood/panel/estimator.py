"""The panel engine behind the common interface."""

import math
from collections.abc import Collection, Sequence
from dataclasses import asdict, replace
from typing import Self

import numpy as np

from localizer.arrays import Floats
from localizer.maps.holdout import hidden_folds
from localizer.maps.radio_map import RadioMap
from localizer.methods.evidence import Proposals
from localizer.methods.interface import Estimates, Estimator, FitTask, Model, Posterior
from localizer.methods.likelihood.panel.aperture import Aperture
from localizer.methods.likelihood.panel.capture.peaks import Peaks
from localizer.methods.likelihood.panel.capture.timing import peaks_of
from localizer.methods.likelihood.panel.evidence import PanelEvidence
from localizer.methods.likelihood.panel.fitting.error_model import fit_error_model
from localizer.methods.likelihood.panel.fitting.labelled import Labelled
from localizer.methods.likelihood.panel.fitting.weights import fit_weights
from localizer.methods.likelihood.panel.paths.table import PathTable
from localizer.methods.likelihood.panel.settings import Settings
from localizer.methods.posterior import (
    LEAST_CLOCK_SIGMA_S,
    centre_and_spread,
    clock_log_prior,
    normalized,
)
from localizer.parallel import one_blas_thread
from localizer.preparation.cleaning import simulate_prepared
from localizer.progress import Progress
from localizer.radio.observations import Csi, Observations
from localizer.radio.sounder import Condition, Sounder

ENGINE = 2

_TUNING_CELLS = 160
_TUNING_CONDITIONS = (
    Condition(snr_db=32, snapshots=1),
    Condition(snr_db=20, snapshots=4),
    Condition(snr_db=12, snapshots=4),
)
# Calibration starts from a model that doubts the map, since one that is too sure explains nothing.
_DOUBTFUL = Settings(
    direct_delay_sigma_ns=2.0,
    reflected_delay_sigma_ns=3.0,
    direct_direction_sigma=0.015,
    reflected_direction_sigma=0.02,
    log_power_sigma=0.8,
    unmapped=0.2,
)
_MAX_HALVINGS = 3  # Of the resolution in delay. Each one takes a table of its own.
_SPREAD_SPACINGS = 0.03  # Without this floor, a few overconfident fixes would widen every circle.
# A capture misfits if clutter explains it better than the map does, or if the best position leaves
# more of its power unexplained than diffuse scattering would. Uncalibrated ports do the latter.
_USUAL_SHARE, _NATS_PER_SHARE = 0.4, 10.0
# A device outside the map pulls the best position past the last cell, so less is forgiven there.
_USUAL_SHARE_PAST_EDGE, _EDGE_SPACINGS = 0.2, 0.75
_HEARD_LOG_EVIDENCE = 6.0  # By Markov's inequality, noise gets this far once in e^6 = 400 tries.


class PanelLikelihood(Estimator):
    """A fix is a capture's evidence, times the clock's prior and a uniform one over the map."""

    CALIBRATION_FIXES = 3360

    def __init__(self, radio_map: RadioMap, sounder: Sounder, model: Model) -> None:
        super().__init__(radio_map, sounder.at_carrier(radio_map.carrier_hz), model)
        self.settings = Settings(**model.settings)
        self._aperture = Aperture.of(self.sounder.array)
        self._tables: dict[int, PathTable] = {}
        self.table = self._table(0)

    @classmethod
    def doubtful(cls, radio_map: RadioMap, sounder: Sounder) -> Self:
        """An estimator that needs no training, because it trusts the map very little."""
        return cls.under(radio_map, sounder, _DOUBTFUL)

    @classmethod
    def under(cls, radio_map: RadioMap, sounder: Sounder, settings: Settings) -> Self:
        return cls(radio_map, sounder, Model(settings=asdict(settings), format_version=ENGINE))

    @classmethod
    @one_blas_thread()
    def fit(cls, task: FitTask) -> Model:
        labelled = []
        for hidden, rest in hidden_folds(task.radio_map, task.split.tuning[:_TUNING_CELLS]):
            estimator = cls(rest, task.sounder, Model())
            for condition in _TUNING_CONDITIONS:
                labelled += estimator.labelled(
                    simulate_prepared(task.radio_map, hidden, task.sounder, condition, task.rng)
                )
        return Model(
            settings=asdict(fit_settings(labelled, Settings(), task.progress)),
            format_version=ENGINE,
        )

    def adapt(self, captures: Sequence[Observations], progress: Progress) -> Model:
        labelled = [one for batch in captures for one in self.labelled(batch)]
        return replace(self.model, settings=asdict(fit_to_captures(labelled, progress)))

    def evidence(self, observations: Observations, row: int) -> PanelEvidence:
        assert isinstance(observations, Csi)
        spacing_hz = observations.frequency_hz[1] - observations.frequency_hz[0]
        peaks = peaks_of(observations.csi[row], spacing_hz, self._aperture)
        return self.evidence_of(peaks, observations.trigger_s[row])

    def evidence_of(self, peaks: Peaks, trigger_s: float) -> PanelEvidence:
        # A capture that hops over the band resolves less, so more of its rays merge.
        halvings = round(math.log2(peaks.bin_ns * 1e-9 * self.sounder.bandwidth_hz))
        table = self._table(min(max(halvings, 0), _MAX_HALVINGS))
        return PanelEvidence(table, peaks, trigger_s, self.settings)

    def labelled(self, observations: Observations) -> list[Labelled]:
        return [
            Labelled(self.evidence(observations, row), xy_m, self.clock_sigma_s(observations, row))
            for row, xy_m in enumerate(observations.true_xy_m)
        ]

    def clock_sigma_s(self, observations: Observations, row: int) -> float:
        if math.isnan(observations.trigger_s[row]):
            return math.inf
        station_s = self.settings.station_delay_sigma_ns * 1e-9
        return max(math.hypot(observations.clock_sigma_s, station_s), LEAST_CLOCK_SIGMA_S)

    def estimate(self, observations: Observations) -> Estimates:
        return Estimates.concatenate(
            [
                self.estimate_from(
                    self.evidence(observations, row), self.clock_sigma_s(observations, row)
                )
                for row in range(len(observations))
            ]
        )

    def estimate_from(self, evidence: PanelEvidence, clock_sigma_s: float) -> Estimates:
        points, probability, log_evidence = self._weigh(evidence, clock_sigma_s)
        x_m, y_m, mean_distance_m = centre_and_spread(points.xy_m, probability)
        best = probability.argmax()
        share = evidence.unexplained_share(
            points.cell[best], points.xy_m[best], points.bias_s[best]
        )
        surplus_share = self._surplus_share(share, points.xy_m[best])
        return Estimates(
            xy_m=np.array([[x_m, y_m]]),
            cell=points.cell[[best]],
            score=points.log_likelihood[[best]],
            spread_m=np.array([mean_distance_m + _SPREAD_SPACINGS * self.table.spacing_m]),
            misfit=np.array([max(-log_evidence, _NATS_PER_SHARE * surplus_share, 0.0)]),
            heard=np.array([evidence.is_heard or log_evidence > _HEARD_LOG_EVIDENCE]),
            snr_db=np.array([evidence.snr_db]),
        )

    def posterior(self, observation: Observations) -> Posterior:
        evidence = self.evidence(observation, 0)
        points, probability, _ = self._weigh(evidence, self.clock_sigma_s(observation, 0))
        return Posterior(xy_m=points.xy_m, probability=probability)

    def _weigh(
        self, evidence: PanelEvidence, clock_sigma_s: float
    ) -> tuple[Proposals, Floats, float]:
        """Points, their posterior probabilities, and the log evidence for a device on the map."""
        searched = evidence.search(clock_sigma_s)
        points = evidence.as_proposals(searched)
        log_prior = points.log_volume + clock_log_prior(
            points.bias_s, clock_sigma_s, evidence.period_s
        )
        probability, _ = normalized(points.log_likelihood + log_prior)
        _, log_mass = normalized(searched["peaks"] + log_prior)
        return points, probability, log_mass - math.log(self.table.area_m2)

    def _surplus_share(self, share: float, xy_m: Floats) -> float:
        """How much more of the power is unexplained than is usual at this position."""
        if share <= _USUAL_SHARE_PAST_EDGE:  # Usual anywhere, so most fixes need no search.
            return 0.0
        is_past_edge = self.table.tree.query(xy_m)[0] > _EDGE_SPACINGS * self.table.spacing_m
        return max(share - (_USUAL_SHARE_PAST_EDGE if is_past_edge else _USUAL_SHARE), 0.0)

    def _table(self, halvings: int) -> PathTable:
        if halvings not in self._tables:  # Two threads may both build it, which does no harm.
            bin_ns = 2**halvings * 1e9 / self.sounder.bandwidth_hz
            self._tables[halvings] = PathTable.of(self.radio_map, self.sounder, bin_ns)
        return self._tables[halvings]


def fit_to_captures(labelled: Sequence[Labelled], progress: Progress) -> Settings:
    """The settings for a real station, whose hardware errors are taken out of these captures."""
    settings = fit_settings(labelled, _DOUBTFUL, progress)
    # The station's delay is the mean of these captures' biases, so their clocks limit it.
    weight = sum(one.clock_sigma_s**-2 for one in labelled if one.evidence.is_heard)
    return replace(settings, station_delay_sigma_ns=1e9 * weight**-0.5 if weight else 0.0)


@one_blas_thread()
def fit_settings(
    labelled: Sequence[Labelled], settings: Settings, progress: Progress, kept: Collection[str] = ()
) -> Settings:
    """The error model and the scores' weights, starting from `settings`. Those `kept` stay."""
    stage = "Fitting how far to trust the map"
    labelled = [one for one in labelled if one.evidence.is_heard] or labelled
    for done in range(2):  # The second round finds each capture's bias with the first's settings.
        progress(stage, done, 3)
        settings = fit_error_model([one.under(settings) for one in labelled], settings, kept)
    progress(stage, 2, 3)
    settings = fit_weights(labelled, settings)
    progress(stage, 3, 3)
    return settings
