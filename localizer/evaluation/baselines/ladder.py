"""Baselines that answer with the map cell most similar to the observation.

They form the paper's "information ladder". Each uses more of the observation than the one before:
its total power, one marginal, both marginals, the whole power map, and finally the clock too.
"""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from localizer.arrays import Bools, Floats, Ints, chunks_of
from localizer.evaluation.baselines.signatures import (
    circular_correlations,
    clean_maps,
    observed_maps,
    profiles_of,
    standardized,
    windows,
)
from localizer.maps.radio_map import RadioMap
from localizer.methods.interface import Estimates, Estimator, FitTask, Model
from localizer.preparation.comb import as_prepared
from localizer.radio.observations import Observations, PowerMaps
from localizer.radio.sounder import Sounder

_CHUNK_SCORES = 1 << 20
_CHUNK_CORRELATIONS = 1 << 22
_CLOCK_GATE_SIGMAS = 3.0
_FFT_PAYS_FROM = 0.25  # The share of arrivals that the clock admits.
_OUTSIDE_GATE = 2.0  # A penalty that ranks a cell below every cell that the clock allows.


class CellScorer(Estimator):
    """Scores every cell and answers with the best. All its fixes get the same radius."""

    def __init__(self, radio_map: RadioMap, sounder: Sounder, model: Model) -> None:
        super().__init__(radio_map, as_prepared(sounder), model)

    @classmethod
    def fit(cls, task: FitTask) -> Model:
        return Model()

    @abstractmethod
    def scores(self, maps: PowerMaps) -> Floats:
        """Return each cell's score, [observation, cell]. Higher is better."""

    def positions(self, scores: Floats, maps: PowerMaps) -> Floats:
        """Return the fixes, [observation, xy]. By default each is its best cell's position."""
        return self.radio_map.xy_m[scores.argmax(axis=1)]

    def estimate(self, observations: Observations) -> Estimates:
        step = int(np.clip(_CHUNK_SCORES // len(self.radio_map), 16, 256))
        chunks = (observed_maps(one, self.sounder) for one in chunks_of(observations, step))
        return Estimates.concatenate([self._estimate(one) for one in chunks])

    def _estimate(self, maps: PowerMaps) -> Estimates:
        scores = self.scores(maps)
        best = scores.max(axis=1)
        return Estimates(
            xy_m=self.positions(scores, maps),
            cell=scores.argmax(axis=1),
            score=best,
            spread_m=np.ones(len(maps)),
            misfit=-best,
        )

    def _signatures(self, summed_axis: int | tuple[int, ...]) -> Floats:
        """Return the noise-free maps, summed over beams (axis 1), lags (axis 2) or neither."""
        chunks = clean_maps(self.radio_map, self.sounder)
        return np.concatenate([standardized(one.sum(axis=summed_axis)) for one in chunks])


class TotalPower(CellScorer):
    """Compares the delay profile's energy relative to its peak, as the absolute gain is unknown."""

    @cached_property
    def _energy(self) -> Floats:
        chunks = clean_maps(self.radio_map, self.sounder)
        return np.concatenate([one.sum(axis=(1, 2)) for one in chunks])

    def scores(self, maps: PowerMaps) -> Floats:
        energy = profiles_of(maps).sum(axis=1) / 10 ** (maps.snr_db / 10)
        return -abs(energy[:, None] - self._energy)


class AngularSpectrum(CellScorer):
    """Correlates the power per beam."""

    @cached_property
    def _spectra(self) -> Floats:
        return self._signatures(summed_axis=2)

    def scores(self, maps: PowerMaps) -> Floats:
        return standardized(maps.power.sum(axis=2)) @ self._spectra.T


class DelayProfile(CellScorer):
    """Correlates the power per delay. An unaligned observation is tried at every shift."""

    @cached_property
    def _profiles(self) -> Floats:
        return self._signatures(summed_axis=1)

    def scores(self, maps: PowerMaps) -> Floats:
        profiles = standardized(profiles_of(maps))
        if maps.first_arrival_aligned:
            return profiles @ self._profiles.T
        shifted = windows(profiles, self.sounder)
        return np.stack([(np.ascontiguousarray(one) @ self._profiles.T).max(0) for one in shifted])


class Correlation(AngularSpectrum, DelayProfile):
    """The paper's baseline: the mean correlation of both marginals, without the clock."""

    def scores(self, maps: PowerMaps) -> Floats:
        return (AngularSpectrum.scores(self, maps) + DelayProfile.scores(self, maps)) / 2


class JointCorrelation(CellScorer):
    """Correlation of the whole beam-by-delay map, without the clock."""

    @cached_property
    def _maps(self) -> Floats:
        return self._signatures(summed_axis=()).reshape(len(self.radio_map), -1)

    def admitted(self, maps: PowerMaps, arrival_s: float, cells: slice = slice(None)) -> Bools:
        """Return [observation, cell]: whether the cell's first arrival may lie at this delay."""
        return np.ones((len(maps), len(self._maps[cells])), bool)

    def scores(self, maps: PowerMaps) -> Floats:
        power = standardized(maps.power)
        if maps.first_arrival_aligned:
            correlation = power.reshape(len(maps), -1) @ self._maps.T
            return correlation - np.float32(_OUTSIDE_GATE) * ~self.admitted(maps, 0.0)
        # A panel has many delays, and a phone's clock rules few of them out.
        if self.sounder.panel is not None and self._admitted_share(maps) > _FFT_PAYS_FROM:
            return self._best_by_fft(power, maps)
        shifted = windows(power, self.sounder)  # [observation, beam, arrival, lag]
        best = np.full((len(maps), len(self.radio_map)), -_OUTSIDE_GATE, np.float32)
        for sample, arrival_s in enumerate(maps.delay_s):
            admitted = self.admitted(maps, arrival_s)
            cells: Ints = np.flatnonzero(admitted.any(axis=0))
            correlation = shifted[:, :, sample].reshape(len(maps), -1) @ self._maps[cells].T
            correlation[~admitted[:, cells]] = -_OUTSIDE_GATE
            best[:, cells] = np.maximum(best[:, cells], correlation)
        return best

    def _admitted_share(self, maps: PowerMaps) -> float:
        return float(np.mean([self.admitted(maps, one, slice(1)) for one in maps.delay_s]))

    def _best_by_fft(self, power: Floats, maps: PowerMaps) -> Floats:
        """Return the same scores for CSI, by correlating all arrivals at once."""
        best = np.empty((len(maps), len(self.radio_map)), np.float32)
        signatures = self._maps.reshape(len(self._maps), power.shape[1], -1)
        step = max(_CHUNK_CORRELATIONS // power[:, 0].size, 1)
        for cells in (slice(start, start + step) for start in range(0, len(signatures), step)):
            correlation = circular_correlations(power, signatures[cells], self.sounder)
            admitted = [self.admitted(maps, arrival_s, cells) for arrival_s in maps.delay_s]
            best[:, cells] = np.where(admitted, correlation, -_OUTSIDE_GATE).max(axis=0)
        return best


class ClockedCorrelation(JointCorrelation):
    """Joint correlation among the cells whose first arrival the clock allows, to three sigma."""

    def admitted(self, maps: PowerMaps, arrival_s: float, cells: slice = slice(None)) -> Bools:
        # Observations with absolute delays all have the same trigger, so it is handled only once.
        trigger_s, row = np.unique(maps.trigger_s, return_inverse=True)
        bias_s = trigger_s[:, None] + arrival_s - self.radio_map.first_arrival_s[cells]
        bias_s = self.sounder.nearest_alias_s(bias_s)
        # Even with a perfect clock, the gate must be wide enough to hold a sample and the nearest
        # cell.
        reach_s = max(_CLOCK_GATE_SIGMAS * maps.clock_sigma_s, 2 * self.sounder.delay_step_s)
        return (np.isnan(bias_s) | (abs(bias_s) <= reach_s))[row]
