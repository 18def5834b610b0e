"""One capture against one map, behind the common evidence interface."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from localizer.arrays import Floats
from localizer.methods.evidence import Evidence, Guide, Hypotheses, Proposals
from localizer.methods.likelihood.panel.capture.peaks import Peaks
from localizer.methods.likelihood.panel.capture.spectrum import NO_SPECTRUM, spectrum_of
from localizer.methods.likelihood.panel.paths.merging import LIGHT_NS_PER_M
from localizer.methods.likelihood.panel.paths.records import Records
from localizer.methods.likelihood.panel.paths.table import PathTable
from localizer.methods.likelihood.panel.scoring.association import score, scoring_of
from localizer.methods.likelihood.panel.scoring.clutter import weigh_peaks
from localizer.methods.likelihood.panel.scoring.coherent import Coherent, coherent_of
from localizer.methods.likelihood.panel.scoring.frame import frame_of
from localizer.methods.likelihood.panel.scoring.mixture import Cells, cells_near, score_positions
from localizer.methods.likelihood.panel.scoring.pairing import pairings
from localizer.methods.likelihood.panel.search.guided import (
    as_hypotheses,
    expected_cells,
    guide_log_density,
)
from localizer.methods.likelihood.panel.search.sampling import NO_LABEL, POINT, climb, sample
from localizer.methods.likelihood.panel.search.screen import screen
from localizer.methods.likelihood.panel.search.shortlist import score_centres, shortlist
from localizer.methods.likelihood.panel.settings import Settings
from localizer.methods.posterior import normalized


@dataclass(frozen=True)
class Budget:
    """How much each pass of the search may look at, on a map of `_NOMINAL_CELLS` cells."""

    screened_cells: int
    candidates: int
    points: int


BUDGET = Budget(screened_cells=750, candidates=90, points=300)
FAINT_BUDGET = Budget(screened_cells=2400, candidates=360, points=600)
# Hypotheses must also cover what a second station or capture may favour, so they get more.
UNGUIDED_BUDGET = Budget(screened_cells=900, candidates=200, points=600)
# Besides the cells that a guide expects, a few come from the whole map, in case it is wrong.
GUIDED_BUDGET = Budget(screened_cells=120, candidates=70, points=240)
VAGUELY_GUIDED_BUDGET = Budget(screened_cells=120, candidates=180, points=500)

_VAGUE_HYPOTHESES = 40
_GOOD_CLOCK_BINS = 3.0
_GUIDED_CELLS_PER_CANDIDATE = 2
_NOMINAL_CELLS = 4000  # Among more cells, more look alike. Budgets grow with the square root.
_FAINT_NOISE_DENSITY = 1e-7  # A capture is faint if noise makes its strongest peak this often.
_NOISE_FLOOR = 0.003  # To the coherent score, noise is at least this share of the strongest peak.


class PanelEvidence(Evidence):
    """A weighted sum of two scores: of the capture's peaks, and of its samples.

    It holds scratch space, so one thread at a time may use it.
    """

    def __init__(
        self, table: PathTable, peaks: Peaks, trigger_s: float, settings: Settings
    ) -> None:
        self.table, self.peaks, self.trigger_s, self.settings = table, peaks, trigger_s, settings
        self.period_s, self.area_m2 = peaks.period_ns * 1e-9, table.area_m2
        self.is_heard, self.snr_db = peaks.is_heard, peaks.snr_db
        frame = frame_of(peaks, table.aperture, trigger_s)
        weigh_peaks(frame, settings.record)
        self.scoring = scoring_of(frame, settings.record, peaks.leftover)
        self._cells = Cells.of(table)
        self._floor = max(1.0, _NOISE_FLOOR * float(peaks.power.max(initial=0)))
        # What paths at the peaks themselves would score, with no map. The coherent score counts
        # from there, as the peaks' score counts from clutter alone.
        self.free_fit = peaks.free_fit(self._floor)

    def under(self, settings: Settings) -> "PanelEvidence":
        """The same capture under other settings."""
        return PanelEvidence(self.table, self.peaks, self.trigger_s, settings)

    def propose(self, clock_sigma_s: float) -> Proposals:
        return self.as_proposals(self.search(clock_sigma_s))

    def as_proposals(self, points: Records) -> Proposals:
        by_peaks, by_samples = self.settings.weights(self.free_fit)
        return Proposals(
            xy_m=points["xy_m"],
            bias_s=points["bias_ns"] * 1e-9,
            cell=points["cell"],
            log_likelihood=by_peaks * points["peaks"] + by_samples * points["coherent"],
            log_volume=points["log_volume"] + math.log(1e-9),
        )

    def search(self, clock_sigma_s: float) -> Records:
        """Points (`sampling.POINT`) with their two scores still apart."""
        # Only with a good clock can a faint capture be placed well enough to repay a long search.
        is_worth_more = (
            self._is_faint and clock_sigma_s * 1e9 < _GOOD_CLOCK_BINS * self.peaks.bin_ns
        )
        budget = self._budget(FAINT_BUDGET if is_worth_more else BUDGET)
        candidates = self._candidates(clock_sigma_s, budget, None)
        climb(self.scoring, self._cells, candidates, 1e-9 / clock_sigma_s, NO_LABEL)
        return self._sample(candidates, budget)

    def hypotheses(self, clock_sigma_s: float, guide: Guide | None = None) -> Hypotheses:
        budget = self._budget(UNGUIDED_BUDGET)
        if guide is not None:
            is_vague = guide.expected.effective_count > _VAGUE_HYPOTHESES
            budget = self._budget(VAGUELY_GUIDED_BUDGET if is_vague else GUIDED_BUDGET)
        candidates = self._candidates(clock_sigma_s, budget, guide)
        climb(self.scoring, self._cells, candidates, 0.0, NO_LABEL)
        candidates["log_mass"] += candidates["log_guide"]
        points = self._sample(candidates, budget)
        log_mass = self.as_proposals(points).log_likelihood + points["log_volume"]
        # Against clutter, only the peaks' score is fair: the coherent one counts from a free fit.
        steered = candidates["log_guide"][points["candidate"]]
        by_peaks = self.settings.sharpness * points["peaks"] + points["log_volume"]
        log_mass += normalized(by_peaks + steered)[1] - normalized(log_mass + steered)[1]
        return as_hypotheses(self.table, candidates, points, log_mass)

    def pairings(self, cell: int, xy_m: Floats, bias_s: float) -> tuple[Floats, Floats]:
        """How likely each of a cell's paths made each peak; see `pairing.pairings`."""
        table, scoring = self.table, self.scoring
        x_m, y_m = xy_m - table.xy_m[cell]
        first_at_ns = table.first_arrival_ns[cell] - scoring.frame["trigger_ns"] + bias_s * 1e9
        paths = table.paths[table.offsets[cell] : table.offsets[cell + 1]]
        return pairings(scoring, score(scoring, paths, x_m, y_m, first_at_ns, 0.0)[1])

    def unexplained_share(self, cell: int, xy_m: Floats, bias_s: float) -> float:
        """Of the power in the peaks that are not noise, the share that no path of the cell made."""
        signal = self.peaks.signal
        explained = np.minimum(self.pairings(cell, xy_m, bias_s)[0].sum(axis=0), 1)
        return float(signal @ (1 - explained) / signal.sum()) if len(signal) else 0.0

    @property
    def _is_faint(self) -> bool:
        frame = self.scoring.frame
        return bool(not frame["count"] or frame["noise_density"][0] > _FAINT_NOISE_DENSITY)

    def _budget(self, nominal: Budget) -> Budget:
        growth = max(len(self.table) / _NOMINAL_CELLS, 1) ** 0.5
        cells, candidates = (
            round(nominal.screened_cells * growth),
            round(nominal.candidates * growth),
        )
        return Budget(cells, candidates, nominal.points)

    def _candidates(self, clock_sigma_s: float, budget: Budget, guide: Guide | None) -> Records:
        table, scoring, most = self.table, self.scoring, budget.screened_cells
        # Before a cell is searched, the device's place in it and the peak's noise add to the clock.
        within_cell_ns = 0.5 * table.spacing_m * LIGHT_NS_PER_M
        sigma_ns = math.hypot(clock_sigma_s * 1e9, within_cell_ns, 0.2 * self.peaks.bin_ns)
        screened = np.arange(len(table))
        if len(table) > most:
            odds = screen(
                scoring.frame, scoring.settings, table.leading, table.spacing_m, 1 / sigma_ns
            )
            screened = np.sort(np.argpartition(-odds, most)[:most])
        if guide is not None:
            screened = np.union1d(
                screened,
                expected_cells(table, guide, _GUIDED_CELLS_PER_CANDIDATE * budget.candidates),
            )
        cell, bias_ns, rough = score_centres(
            scoring, self._cells, screened, 1 / sigma_ns, self._is_faint
        )
        log_prior: Floats = -0.5 * (bias_ns / sigma_ns) ** 2
        if guide is not None:
            log_prior = guide_log_density(
                table, guide, cell, bias_ns, sigma_ns, self.peaks.period_ns
            )
        return shortlist(cell, bias_ns, rough, log_prior, budget.candidates)

    def _sample(self, candidates: Records, budget: Budget) -> Records:
        points = np.empty(budget.points, POINT)
        return points[: sample(self.scoring, self._coherent, self._cells, candidates, points)]

    def log_likelihood(self, xy_m: Floats, bias_s: Floats) -> Floats:
        xy_m = np.ascontiguousarray(xy_m, np.float64)
        bias_ns = np.zeros((len(xy_m), 1)) + np.asarray(bias_s) * 1e9
        near, share = cells_near(self.table, xy_m)
        weights = self.settings.weights(self.free_fit)
        return score_positions(
            self.scoring, self._coherent, weights, self._cells, xy_m, near, share, bias_ns
        )

    @cached_property
    def _coherent(self) -> Coherent:
        spectrum, peaks = NO_SPECTRUM, self.peaks
        if self.settings.coherent_share:
            spectrum = spectrum_of(peaks.source, self.table.aperture, peaks.noise * self._floor)
        return coherent_of(spectrum, 1 / self._floor, self.free_fit, not self.table.is_for_phones)
