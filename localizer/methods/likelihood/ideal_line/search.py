"""Searches the map for one observation.

A cheap scan ranks the cells, the best cells get an exact score, and then positions between those
cells are drawn and scored.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from localizer.arrays import Floats
from localizer.maps.survey import SPEED_OF_LIGHT_M_S
from localizer.methods.likelihood.ideal_line.power import PowerScorer
from localizer.methods.likelihood.ideal_line.records import FRAME, POINT, Record, Records
from localizer.methods.likelihood.ideal_line.sampling import draw_round, weigh
from localizer.methods.likelihood.ideal_line.scan import shortlist
from localizer.methods.likelihood.ideal_line.screen import rows_to_scan
from localizer.methods.likelihood.ideal_line.settings import Settings
from localizer.methods.likelihood.ideal_line.stored_csi_models.association import score_peaks
from localizer.methods.likelihood.ideal_line.stored_csi_models.coherent import CsiScorer
from localizer.methods.likelihood.ideal_line.summary import positions_m
from localizer.methods.likelihood.ideal_line.table import Table
from localizer.radio.observations import Csi, Observations, PowerMaps
from localizer.radio.sounder import Sounder

Scorer = PowerScorer | CsiScorer

# For each kind of observation, with and without a clock: how many cells get an exact score, and the
# effective number of points n at which sampling stops. Sampling adds a share of about 1 / (2n) to
# the error.
BUDGETS = {
    ("power", True): (128, 20.0),
    ("power", False): (640, 50.0),
    ("csi", True): (144, 50.0),
    ("csi", False): (320, 50.0),
}
POINTS_PER_ROUND = 128
# In each round, a cell gets points in proportion to its mass raised to this power. The first
# estimates of a mass rest on few points, so early rounds spread their points widely.
_FOCUS = (0.15, 0.3, 0.4, 0.45, 0.45)
_NOMINAL_SCANNED = 2000  # When more cells than this are scanned, more of them get an exact score.
_NOMINAL_MAP_CELLS_PER_BIN = 2.5
_MAX_WIDENING = 5
_in_frame_order = itemgetter(*FRAME.names or ())


@dataclass(frozen=True, eq=False)
class Search:
    """The scored points of one observation. Tuning weighs them again under other settings."""

    table: Table
    frame: Record
    candidates: Records
    points: Records
    peaks: Records | None

    @property
    def xy_m(self) -> Floats:
        """[point, xy]: the points' positions in the scene."""
        return positions_m(self.table.cells, self.points)

    def probability(self, settings: Settings) -> Floats:
        """Return [point]: the posterior under these settings."""
        temperature = settings.temperature_at(float(self.frame["free_fit"]))
        return weigh(self.candidates, self.points, temperature, settings.peaks_weight)[0]


def search(table: Table, observations: Observations, settings: Settings) -> Iterator[Search]:
    """Search the map for each observation of a prepared batch."""
    sounder = observations.sounder
    # The scan cannot rank map cells that fall in the same resolution bin. So the more of them one
    # bin spans, the more cells get an exact score.
    map_cells_per_bin = SPEED_OF_LIGHT_M_S / sounder.bandwidth_hz / table.spacing_m
    widening = min(max(map_cells_per_bin / _NOMINAL_MAP_CELLS_PER_BIN, 1), _MAX_WIDENING)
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
    """Score each candidate's centre, then rounds of points until the posterior is well sampled."""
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
    """Collect what the kernels need to know about one observation in a FRAME record."""
    start_ns, aligned = sounder.delay_start_s * 1e9, sounder.first_arrival_aligned
    peak_column = 0 if aligned else scorer.matched.argmax() % scorer.matched.shape[1]
    fields = {
        "snr": 10 ** (snr_db / 10),
        "snapshots": scorer.snapshots,
        "temperature": settings.temperature_at(scorer.free_fit),
        "peaks_weight": settings.peaks_weight,
        "free_fit": scorer.free_fit,
        "aligned": aligned,
        "trigger_ns": trigger_ns,
        "clock_sigma_ns": sounder.clock_sigma_s * 1e9,
        "start_ns": start_ns,
        "step_ns": scorer.step_ns,
        "period_ns": sounder.period_s * 1e9,
        "peak_ns": start_ns + peak_column * scorer.step_ns,
        "spacing_m": table.spacing_m,
        "log_prior_total": 0.0,  # The scan fills this in.
    }
    # Converting one tuple is several times faster than assigning the record's fields one by one.
    return np.array(_in_frame_order(fields), FRAME)[()]
