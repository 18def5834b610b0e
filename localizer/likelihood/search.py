"""One observation against the map: scan every cell, score the best exactly, then look between."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from localizer.arrays import Floats
from localizer.likelihood.association import score_peaks
from localizer.likelihood.coherent import CsiScorer
from localizer.likelihood.power import PowerScorer
from localizer.likelihood.records import FRAME, POINT, Record, Records
from localizer.likelihood.sampling import draw, positions_m, weigh
from localizer.likelihood.scan import shortlist
from localizer.likelihood.screen import rows_to_scan
from localizer.likelihood.settings import Settings
from localizer.likelihood.table import Table
from localizer.observation import Csi, Observations, PowerMaps
from localizer.sounder import Sounder
from localizer.survey import SPEED_OF_LIGHT_M_S

# Cells to score exactly, and then the points to add in each round; by kind and synchronization.
_BUDGETS = {
    ("power", True): (128, 64, 64),
    ("power", False): (640, 96, 96),
    ("csi", True): (144, 144, 144),
    ("csi", False): (320, 144, 144),
}
_NOMINAL_CELLS_ACROSS = 2.5
_MAX_WIDENING = 5


@dataclass(frozen=True, eq=False)
class Search:
    """Scored points. They can be weighed again under other settings."""

    frame: Record
    candidates: Records
    points: Records
    xy_m: Floats  # [point, xy]
    peaks: Records | None
    free_fit: float  # The score of a model that is bound to no map.
    log_prior_total: float

    def probability(self, settings: Settings) -> Floats:
        """[point]"""
        temperature = settings.temperature_at(self.free_fit)
        return weigh(self.candidates, self.points, temperature, settings.peaks_weight)[0]

    def log_evidence(self) -> float:
        """Of a receiver somewhere on the map, over noise alone."""
        return weigh(self.candidates, self.points, 1.0, 0.0)[1] - self.log_prior_total


def search(table: Table, observations: Observations, settings: Settings) -> Iterator[Search]:
    sounder = observations.sounder
    # The scan cannot rank the cells within one resolution cell, so more of them need a score.
    cells_across = SPEED_OF_LIGHT_M_S / sounder.bandwidth_hz / table.spacing_m
    widening = min(max(cells_across / _NOMINAL_CELLS_ACROSS, 1), _MAX_WIDENING)
    for row in range(len(observations)):
        trigger_ns, snr_db = observations.trigger_s[row] * 1e9, observations.snr_db[row]
        scorer = _scorer(observations, sounder, row, settings.per_noise(snr_db))
        temperature = settings.temperature_at(scorer.free_fit)
        frame = _frame(table, sounder, scorer, trigger_ns, snr_db, temperature)
        cells, *rounds = _BUDGETS[sounder.kind, not math.isnan(trigger_ns)]
        rows = rows_to_scan(table, scorer.matched, frame)
        candidates, prior = shortlist(
            table, rows, scorer.matched, scorer.response, frame, round(cells * widening)
        )
        points, drawn = np.zeros(len(candidates) + sum(rounds), POINT), 0
        for count in (len(candidates), *rounds):
            if drawn:
                weigh(candidates, points[:drawn], temperature, settings.peaks_weight)
            new = points[drawn : drawn + count]
            new = new[: draw(table.cells, candidates, frame, new)]
            scorer.score(table, new, frame)
            if scorer.peaks is not None and settings.peaks_weight:
                score_peaks(table, new, frame, scorer.peaks, settings)
            drawn += len(new)
        points = points[:drawn]
        xy_m = positions_m(table.cells, points)
        yield Search(frame, candidates, points, xy_m, scorer.peaks, scorer.free_fit, prior)


def _scorer(
    observations: Observations, sounder: Sounder, row: int, per_noise: float
) -> PowerScorer | CsiScorer:
    if isinstance(observations, Csi):
        return CsiScorer(observations, sounder, row, per_noise)
    assert isinstance(observations, PowerMaps)
    return PowerScorer(observations, sounder, row, per_noise)


def _frame(
    table: Table,
    sounder: Sounder,
    scorer: PowerScorer | CsiScorer,
    trigger_ns: float,
    snr_db: float,
    temperature: float,
) -> Record:
    start_ns, aligned = sounder.delay_start_s * 1e9, sounder.first_arrival_aligned
    peak_column = 0 if aligned else scorer.matched.argmax() % scorer.matched.shape[1]
    fields = (
        10 ** (snr_db / 10),
        scorer.snapshots,
        temperature,
        aligned,
        trigger_ns,
        sounder.clock_sigma_s * 1e9,
        start_ns,
        scorer.step_ns,
        sounder.period_s * 1e9,
        start_ns + peak_column * scorer.step_ns,
        table.spacing_m,
    )
    return np.array(fields, FRAME)[()]
