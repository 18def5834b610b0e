"""One observation against the map: scan every cell, score the best exactly, then look between."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from localizer.arrays import Floats
from localizer.maps.survey import SPEED_OF_LIGHT_M_S
from localizer.methods.likelihood.ideal_line.csi.association import score_peaks
from localizer.methods.likelihood.ideal_line.csi.coherent import CsiScorer
from localizer.methods.likelihood.ideal_line.power import PowerScorer
from localizer.methods.likelihood.ideal_line.records import FRAME, POINT, Record, Records
from localizer.methods.likelihood.ideal_line.sampling import draw_round, weigh
from localizer.methods.likelihood.ideal_line.scan import shortlist
from localizer.methods.likelihood.ideal_line.screen import rows_to_scan
from localizer.methods.likelihood.ideal_line.settings import Settings
from localizer.methods.likelihood.ideal_line.summary import positions_m
from localizer.methods.likelihood.ideal_line.table import Table
from localizer.radio.observations import Csi, Observations, PowerMaps
from localizer.radio.sounder import Sounder

Scorer = PowerScorer | CsiScorer

# By kind and synchronization: the cells to score exactly, and the effective number of points n at
# which sampling stops. Sampling adds about 1 / (2n) to the error.
BUDGETS = {
    ("power", True): (128, 20.0),
    ("power", False): (640, 50.0),
    ("csi", True): (144, 50.0),
    ("csi", False): (320, 50.0),
}
POINTS_PER_ROUND = 128
# Round by round. A cell's centre alone says little about its mass, so trust in that grows slowly.
_FOCUS = (0.15, 0.3, 0.4, 0.45, 0.45)
_NOMINAL_SCANNED = 2000  # Among more cells, more look alike to the scan.
_NOMINAL_CELLS_ACROSS = 2.5
_MAX_WIDENING = 5


@dataclass(frozen=True, eq=False)
class Search:
    """Scored points. They can be weighed again under other settings."""

    table: Table
    frame: Record
    candidates: Records
    points: Records
    peaks: Records | None

    @property
    def xy_m(self) -> Floats:
        """[point, xy]"""
        return positions_m(self.table.cells, self.points)

    def probability(self, settings: Settings) -> Floats:
        """[point]"""
        temperature = settings.temperature_at(float(self.frame["free_fit"]))
        return weigh(self.candidates, self.points, temperature, settings.peaks_weight)[0]


def search(table: Table, observations: Observations, settings: Settings) -> Iterator[Search]:
    sounder = observations.sounder
    # The scan cannot rank the cells within one resolution cell, so more of them need a score.
    cells_across = SPEED_OF_LIGHT_M_S / sounder.bandwidth_hz / table.spacing_m
    widening = min(max(cells_across / _NOMINAL_CELLS_ACROSS, 1), _MAX_WIDENING)
    for row in range(len(observations)):
        trigger_ns, snr_db = observations.trigger_s[row] * 1e9, observations.snr_db[row]
        scorer = _scorer(observations, sounder, row, settings.per_noise(snr_db))
        frame = _frame(table, sounder, scorer, trigger_ns, snr_db, settings)
        cells, enough = BUDGETS[sounder.kind, not math.isnan(trigger_ns)]
        rows = rows_to_scan(table, scorer.matched, frame)
        count = round(cells * widening * max(len(rows) / _NOMINAL_SCANNED, 1) ** 0.5)
        candidates = shortlist(table, rows, scorer.matched, scorer.response, frame, count)
        points = _sample(table, candidates, scorer, frame, settings, enough)
        yield Search(table, frame, candidates, points, scorer.peaks)


def _sample(
    table: Table,
    candidates: Records,
    scorer: Scorer,
    frame: Record,
    settings: Settings,
    enough: float,
) -> Records:
    """Score each cell's centre, and then rounds of points until enough of them share the mass."""
    points = np.zeros(len(candidates) + len(_FOCUS) * POINTS_PER_ROUND, POINT)
    drawn = 0
    for focus in (0.0, *_FOCUS):
        new = points[drawn : drawn + (POINTS_PER_ROUND if drawn else len(candidates))]
        new = new[: draw_round(table.cells, candidates, frame, points[:drawn], focus, enough, new)]
        if not len(new):
            break
        scorer.score(table, new, frame)
        if scorer.peaks is not None and settings.peaks_weight:
            score_peaks(table, new, frame, scorer.peaks, settings)
        drawn += len(new)
    return points[:drawn]


def _scorer(observations: Observations, sounder: Sounder, row: int, per_noise: float) -> Scorer:
    if isinstance(observations, Csi):
        return CsiScorer(observations, sounder, row, per_noise)
    assert isinstance(observations, PowerMaps)
    return PowerScorer(observations, sounder, row, per_noise)


def _frame(
    table: Table,
    sounder: Sounder,
    scorer: Scorer,
    trigger_ns: float,
    snr_db: float,
    settings: Settings,
) -> Record:
    start_ns, aligned = sounder.delay_start_s * 1e9, sounder.first_arrival_aligned
    peak_column = 0 if aligned else scorer.matched.argmax() % scorer.matched.shape[1]
    fields = (
        10 ** (snr_db / 10),
        scorer.snapshots,
        settings.temperature_at(scorer.free_fit),
        settings.peaks_weight,
        scorer.free_fit,
        aligned,
        trigger_ns,
        sounder.clock_sigma_s * 1e9,
        start_ns,
        scorer.step_ns,
        sounder.period_s * 1e9,
        start_ns + peak_column * scorer.step_ns,
        table.spacing_m,
        0.0,  # The scan sets the prior's total.
    )
    return np.array(fields, FRAME)[()]
