"""Sums up an observation file in the few figures that `inspect` prints. It needs no map."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.diagnosis.faults import sample_faults
from localizer.preparation.cleaning import prepare
from localizer.preparation.unusable import why_unusable
from localizer.radio.observations import Observations
from rmstore.formats.observations.layout import ObservationLayout
from rmstore.formats.observations.observation_file import (
    Source,
    iter_observations,
    verify_observations,
)

_MOST_EXAMINED = 2000


class EvenSample:
    """Picks evenly spaced rows from the batches of a file, about as many as one batch holds."""

    def __init__(self, count: int, most: float = math.inf) -> None:
        self._count, self._most, self._seen, self._stride = count, most, 0, 0

    def rows_of_next(self, batch_rows: int) -> Ints:
        """Returns the rows to keep of the next batch, which has this many."""
        self._stride = self._stride or math.ceil(self._count / min(batch_rows, self._most))
        rows = np.arange(-self._seen % self._stride, batch_rows, self._stride)
        self._seen += batch_rows
        return rows


@dataclass(frozen=True, kw_only=True, eq=False)
class ObservationSummary:
    count: int
    examined: Observations  # All of a small file, and an even sample of a large one.
    snr_db: Floats  # [usable observation], as given or else estimated
    snr_is_given: bool
    without_signal: int  # How many have no peak that stands out of the noise.
    unusable: Counter[str]  # How many would give an `invalid` fix, by reason.
    faults: list[str]


def summarize_observations(source: Source, layout: ObservationLayout) -> ObservationSummary:
    count = verify_observations(source, layout=layout)
    sample = EvenSample(count, _MOST_EXAMINED)
    batches = iter_observations(source, layout=layout)
    examined = Observations.concatenate([one[sample.rows_of_next(len(one))] for one in batches])
    prepared = prepare(examined)
    return ObservationSummary(
        count=count,
        examined=examined,
        snr_db=prepared.observations.snr_db,
        snr_is_given=bool(prepared.snr_is_given.any()),
        without_signal=int((~prepared.has_signal).sum()),
        unusable=Counter(map(why_unusable, examined[~prepared.usable])),
        faults=sample_faults(examined),
    )
