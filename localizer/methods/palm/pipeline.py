"""The paper's Algorithm 1, as three steps that tuning can run separately: read, rank, place."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from localizer.arrays import Floats
from localizer.methods.palm.expert.embedding import canvas_of, compatibilities
from localizer.methods.palm.expert.network import Expert, bonus
from localizer.methods.palm.front_end.super_resolution import super_resolve
from localizer.methods.palm.front_end.verifier import AXES, VerifiedAtoms, Verifier
from localizer.methods.palm.matching.matcher import Matcher, Query, Shortlist
from localizer.methods.palm.matching.paths import MapPaths
from localizer.methods.palm.refinement import gauss_newton_step, local_centroid
from localizer.methods.palm.settings import Placement, Settings, Variant
from localizer.methods.palm.window import Window, windows_of
from localizer.radio.observations import Observations
from localizer.radio.sounder import Condition


class Reading(NamedTuple):
    """What is extracted from an observation before any map cell is looked at."""

    window: Window
    delay: VerifiedAtoms
    angle: VerifiedAtoms
    encoded: Floats | None  # The expert's output [channel, pixel], or None if it is switched off.


class Ranking(NamedTuple):
    """The cells that one observation may have come from."""

    query: Query
    cells: Shortlist
    xy_m: Floats  # [candidate, xy]
    bonus: Floats  # [candidate]: the expert's score, as a z-score among the candidates
    lost: bool  # True if no cell passed the clock gate, so that the clock was ignored.

    def log_posterior(self, placement: Placement) -> Floats:
        """Return [candidate], up to a constant. The clock's prior is exact, so not tempered."""
        evidence = self.cells.match + placement.expert_weight * self.bonus
        return evidence / placement.temperature + self.cells.prior


class Pipeline:
    def __init__(
        self, paths: MapPaths, settings: Settings, arrays: Mapping[str, Floats], variant: Variant
    ) -> None:
        self.paths, self.settings, self.variant = paths, settings, variant
        self.matcher = Matcher(paths, settings, variant)
        self._verifiers = [Verifier(arrays, axis) for axis in AXES]
        self._expert = Expert(arrays) if variant.expert or not variant.physics else None
        self._tuned_at = np.array([condition_point(one.condition) for one in settings.tuned])

    def read(self, observations: Observations) -> Iterator[Reading]:
        """Extract the atoms and the expert's output from each observation of a prepared batch."""
        for window in windows_of(observations, self.paths.sounder, self.paths.expected_s):
            candidates = super_resolve(window, self.settings.front_end)
            delay, angle = (
                verify(one, window) for verify, one in zip(self._verifiers, candidates, strict=True)
            )
            encoded = self._expert.encode(window) if self._expert else None
            yield Reading(window, delay, angle, encoded)

    def rank(self, reading: Reading) -> Ranking:
        """Find the cells that match the atoms best, and let the expert score them too."""
        window, paths = reading.window, self.paths
        query = self.matcher.query(window, reading.delay, reading.angle)
        cells = self.matcher.best(query, None if self.variant.physics else len(paths))
        if not len(cells.row):
            unsynchronized = reading._replace(window=window.without_clock())
            return self.rank(unsynchronized)._replace(lost=True)
        cells = self.matcher.polished(query, cells)
        z: Floats = np.zeros(len(cells.row))
        if reading.encoded is not None:
            # An aligned window's zero is exact, so a small shift is only the atoms' error.
            shift = cells.shift * (abs(cells.shift) > 0.5) if window.aligned else cells.shift
            cell = paths.cell[cells.row]
            dense = compatibilities(paths.joint, cell, shift, canvas_of(window), reading.encoded)
            z = bonus(dense)
            if not self.variant.physics:
                cells, z = cells._replace(match=dense), 0 * z
        return Ranking(query, cells, paths.xy_m[cells.row], z, lost=False)

    def placement(self, window: Window) -> Placement:
        """Return the placement that was tuned for the condition nearest to this window's."""
        offset = self._tuned_at - condition_point(window.condition)
        tuned = self.settings.tuned[(offset * offset).sum(axis=1).argmin()]
        if not self.variant.physics:  # The expert was trained at a temperature of 1.
            return Placement(temperature=1.0, ball_spacings=tuned.full.ball_spacings)
        return tuned.full if self.variant.expert else tuned.without_expert

    def place(self, ranking: Ranking, placement: Placement) -> tuple[int, Floats]:
        """Return the index of the best candidate, and the position of the fix."""
        log_posterior = ranking.log_posterior(placement)
        best = int(log_posterior.argmax())
        if not self.variant.refine:
            return best, ranking.xy_m[best]
        ball_m = placement.ball_spacings * self.paths.radio_map.spacing_m
        xy_m = local_centroid(ranking.xy_m, log_posterior, ball_m)
        if placement.newton_step:
            row, shift = ranking.cells.row[best], ranking.cells.shift[best]
            step_m = gauss_newton_step(self.paths, ranking.query, row, shift, xy_m)
            xy_m += placement.newton_step * step_m
        return best, xy_m


def condition_point(condition: Condition) -> tuple[float, float, float]:
    """Place a condition in a space where those within one unit need much the same settings."""
    return condition.snr_db / 5, math.log(condition.snapshots), 10.0 * condition.synchronized
