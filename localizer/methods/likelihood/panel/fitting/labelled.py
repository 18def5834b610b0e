"""A capture whose true position is known, and the clock bias that this position implies."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.methods.likelihood.panel.evidence import PanelEvidence
from localizer.methods.likelihood.panel.paths.records import Records
from localizer.methods.likelihood.panel.scoring.mixture import REACH_SPACINGS, Cells
from localizer.methods.likelihood.panel.search.sampling import climb
from localizer.methods.likelihood.panel.search.shortlist import score_centres, shortlist
from localizer.methods.likelihood.panel.settings import Settings

_LEAST_PAIR_WEIGHT = 0.3
_PAIRED = 6  # Strongest peaks and paths. Each pair of them suggests a bias.
_NEAR_CELLS, _NEAR_SIGMAS = 150, 3.0  # Around a label, at most.
_CLIMBED = 24


@dataclass(frozen=True, kw_only=True, eq=False)
class Pairs:
    """The peaks of one capture that mapped paths probably made. Each array is by pair."""

    cell: int  # The nearest to the true position.
    bias_s: float
    path: Ints  # The path's rank in that cell.
    paths: Records  # As `Labelled.mapped_paths` gives them.
    peak: Ints
    weight: Floats  # The probability that the path made the peak.
    off: Floats  # [pair, axis]: the peak's place less the path's, in ns and bins
    variance: Floats  # [pair, axis]: of that difference, from noise and unresolved rays


@dataclass(frozen=True, eq=False)
class Labelled:
    evidence: PanelEvidence
    true_xy_m: Floats  # [xy]
    clock_sigma_s: float  # Infinite if the capture is unsynchronized.

    def under(self, settings: Settings) -> Self:
        return replace(self, evidence=self.evidence.under(settings))

    def mapped_paths(self) -> Records:
        """The paths of the nearest cell, moved to the true position, with absolute delays."""
        table = self.evidence.table
        cell = table.tree.query(self.true_xy_m)[1]
        paths = table.paths[table.offsets[cell] : table.offsets[cell + 1]].copy()
        x_m, y_m = self.true_xy_m - table.xy_m[cell]
        paths["place"] += x_m * paths["per_x_m"] + y_m * paths["per_y_m"]
        paths["place"][:, 0] += table.first_arrival_ns[cell]
        return paths

    def pairs(self, clock_sigma_s: float = np.inf) -> Pairs:
        evidence, table = self.evidence, self.evidence.table
        scoring, (bias_s, _) = evidence.scoring, self.best_bias_s(clock_sigma_s)
        cell = int(table.tree.query(self.true_xy_m)[1])
        weight, off = evidence.pairings(cell, self.true_xy_m, bias_s)
        path, peak = np.nonzero(weight > _LEAST_PAIR_WEIGHT)
        paths = self.mapped_paths()[path]
        unit = np.array([evidence.peaks.bin_ns, 1, 1, 1])
        return Pairs(
            cell=cell,
            bias_s=bias_s,
            path=path,
            paths=paths,
            peak=peak,
            weight=weight[path, peak],
            off=off[path, peak] * unit,
            variance=scoring.frame["variance"][peak, None] * unit**2 + 0.3 * paths["spread"],
        )

    def settled(self, position_sigma_m: float) -> tuple[int, Floats, float]:
        """The likeliest cell, position and clock bias, if the label is good to this sigma."""
        table, scoring = self.evidence.table, self.evidence.scoring
        cells, per_clock_ns = Cells.of(table), 1e-9 / self.clock_sigma_s
        variance_m2 = position_sigma_m**2 + (REACH_SPACINGS * table.spacing_m) ** 2
        away_m, near = table.tree.query(self.true_xy_m, range(1, min(_NEAR_CELLS, len(table)) + 1))
        near = near[away_m**2 <= away_m[0] ** 2 + _NEAR_SIGMAS**2 * variance_m2]
        cell, bias_ns, rough = score_centres(scoring, cells, near, min(per_clock_ns, 0.2), False)
        sigmas2 = ((table.xy_m[cell] - self.true_xy_m) ** 2).sum(axis=1) / variance_m2
        sigmas2 += (bias_ns * min(per_clock_ns, 0.2)) ** 2
        candidates = shortlist(cell, bias_ns, rough, -0.5 * sigmas2, _CLIMBED)
        x_m, y_m = self.true_xy_m
        climb(scoring, cells, candidates, per_clock_ns, (x_m, y_m, position_sigma_m**-2.0))
        best = candidates[(candidates["log_mass"] - candidates["log_weight"]).argmax()]
        xy_m = table.xy_m[best["cell"]] + best["offset"][:2]
        return int(best["cell"]), xy_m, float(best["offset"][2]) * 1e-9

    def best_bias_s(self, clock_sigma_s: float) -> tuple[float, float]:
        """The likeliest clock bias at the true position, and the log-likelihood there."""
        peaks, trigger_ns = self.evidence.peaks, self.evidence.scoring.frame["trigger_ns"]
        path_ns = self.mapped_paths()["place"][:_PAIRED, 0]
        bias_ns = np.append(np.subtract.outer(peaks.place[:_PAIRED, 0], path_ns) + trigger_ns, 0)
        bias_s = (bias_ns - peaks.period_ns * np.round(bias_ns / peaks.period_ns)) * 1e-9
        scores = self.evidence.log_likelihood(self.true_xy_m[None], bias_s)[0]
        best = (scores - 0.5 * (bias_s / clock_sigma_s) ** 2).argmax()
        return float(bias_s[best]), float(scores[best])
