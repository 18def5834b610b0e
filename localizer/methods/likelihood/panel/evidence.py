"""One capture against one map, behind the common evidence interface."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from localizer.arrays import Floats
from localizer.methods.evidence import Evidence, Proposals
from localizer.methods.likelihood.panel.capture.peaks import Peaks
from localizer.methods.likelihood.panel.capture.spectrum import NO_SPECTRUM, spectrum_of
from localizer.methods.likelihood.panel.paths.merging import LIGHT_NS_PER_M
from localizer.methods.likelihood.panel.paths.records import Records
from localizer.methods.likelihood.panel.paths.table import PathTable
from localizer.methods.likelihood.panel.scoring.association import scoring_of
from localizer.methods.likelihood.panel.scoring.clutter import weigh_peaks
from localizer.methods.likelihood.panel.scoring.coherent import Coherent, coherent_of
from localizer.methods.likelihood.panel.scoring.frame import frame_of
from localizer.methods.likelihood.panel.scoring.mixture import Cells, cells_near, score_positions
from localizer.methods.likelihood.panel.search.sampling import POINT, climb, sample
from localizer.methods.likelihood.panel.search.screen import screen
from localizer.methods.likelihood.panel.search.shortlist import shortlist
from localizer.methods.likelihood.panel.settings import Settings


@dataclass(frozen=True)
class Budget:
    """How much each pass of the search may look at, on a map of `_NOMINAL_CELLS` cells."""

    screened_cells: int
    candidates: int
    points: int


BUDGET = Budget(screened_cells=750, candidates=90, points=300)
FAINT_BUDGET = Budget(screened_cells=2400, candidates=360, points=600)  # Few paths, so cheap.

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
        self.period_s = peaks.period_ns * 1e-9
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
        table, scoring, cells, frame = self.table, self.scoring, self._cells, self.scoring.frame
        is_faint = not frame["count"] or frame["noise_density"][0] > _FAINT_NOISE_DENSITY
        budget = FAINT_BUDGET if is_faint else BUDGET
        growth = max(len(table) / _NOMINAL_CELLS, 1) ** 0.5
        # Before a cell is searched, the device's place in it and the peak's noise add to the clock.
        within_cell_ns = 0.5 * table.spacing_m * LIGHT_NS_PER_M
        per_clock_ns = 1 / math.hypot(clock_sigma_s * 1e9, within_cell_ns, 0.2 * self.peaks.bin_ns)
        screened = np.arange(len(table))
        if len(table) > (most := round(budget.screened_cells * growth)):
            odds = screen(frame, scoring.settings, table.leading, table.spacing_m, per_clock_ns)
            screened = np.sort(np.argpartition(-odds, most)[:most])
        count = round(budget.candidates * growth)
        candidates = shortlist(scoring, cells, screened, per_clock_ns, bool(is_faint), count)
        climb(scoring, cells, candidates, 1e-9 / clock_sigma_s)
        points = np.empty(budget.points, POINT)
        return points[: sample(scoring, self._coherent, cells, candidates, points)]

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
        return coherent_of(spectrum, 1 / self._floor, self.free_fit)
