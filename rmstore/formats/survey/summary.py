"""Sums up a survey in the few figures that `inspect` and `ingest` print."""

from dataclasses import dataclass

import numpy as np

from localizer.arrays import Ints
from localizer.maps.survey import Survey
from rmstore.formats.read_errors import NoCoverageError
from rmstore.formats.survey.assembly import Window, with_receivers


@dataclass(frozen=True, kw_only=True)
class Summary:
    """Counts and extent of the receivers that are strong enough to become map cells."""

    cells: int
    too_weak: int  # Receivers that have rays, but none strong enough for a map cell.
    rays: int
    rays_per_cell: tuple[int, int, int]  # Fewest, median and most.
    extent: Window


def summarize(survey: Survey, min_gain_db: float, source: str) -> Summary:
    covered = _covered_receivers(survey, min_gain_db, source)
    counts = np.diff(survey.rays.offsets)
    xy_m = survey.position_m[covered, :2]
    return Summary(
        cells=len(covered),
        too_weak=int((counts > 0).sum()) - len(covered),
        rays=int(counts[covered].sum()),
        rays_per_cell=(
            int(counts[covered].min()),
            int(np.median(counts[covered])),
            int(counts[covered].max()),
        ),
        extent=Window(*xy_m.min(axis=0).tolist(), *xy_m.max(axis=0).tolist()),
    )


def _covered_receivers(survey: Survey, min_gain_db: float, source: str) -> Ints:
    reached = np.flatnonzero(np.diff(survey.rays.offsets))
    gain_db = np.maximum.reduceat(survey.rays.power_db, survey.rays.offsets[reached])
    if not (gain_db >= min_gain_db).any():
        raise NoCoverageError(
            f"{source} has no usable receiver: its strongest ray has "
            f"{gain_db.max(initial=-np.inf):.0f} dB, and a cell needs {min_gain_db:g} dB. "
            "Check --tx-power-dbm, or lower --min-gain-db."
        )
    return reached[gain_db >= min_gain_db]


def mean_first_arrival_s(survey: Survey, min_gain_db: float, source: str) -> float:
    from localizer.maps.building import first_arrivals_s

    cells = with_receivers(survey, _covered_receivers(survey, min_gain_db, source))
    return float(first_arrivals_s(cells.rays).mean())
