"""Drops the rays that are only the fill value of a preallocated matrix.

A tracer that keeps a fixed number of slots per receiver fills the unused ones with zeros, -1, -999
or the like. Read as a ray, a slot of zeros would be the receiver's strongest, at delay 0.
"""

from dataclasses import replace

import numpy as np

from localizer.arrays import Bools, Floats, offsets_of
from localizer.maps.survey import Rays
from rmstore.formats.read_errors import survey_warning
from rmstore.formats.survey.contents import Reading
from rmstore.formats.survey.impossible_values import LONGEST_DELAY_S, ZERO_DELAY_S

_FEWEST_REPEATS = 3
_LEAST_SHARE = 0.2  # Of the suspect rays. A file has few fill values, and real rays all differ.
_LOWEST_POWER_DB = -900.0


def look_like_fill(delay_s: Floats, power_db: Floats, azimuth_deg: Floats) -> Bools:
    """Marks the rays whose delay is impossible, and whose other values are usual fill values."""

    def is_fill(values: Floats) -> Bools:
        size = abs(values)
        return ~(size < 1e6) | (size == 0) | (size == 1) | (size == 99)

    with np.errstate(invalid="ignore"):
        is_floor = (abs(power_db) >= 200) & (power_db % 1 == 0)
    return (
        ~_is_possible(delay_s)
        & (is_fill(power_db) | is_floor)
        & (is_fill(azimuth_deg) | (abs(azimuth_deg) > 720))
    )


def without_unused_slots(reading: Reading, source: str) -> Reading:
    """Returns the reading without its fill values, and warns if it had any."""
    rays = reading.survey.rays
    unused = unused_slots(rays)
    if not unused.any():
        return reading
    first = int(unused.argmax())
    where = "" if reading.row is None else f", first in row {reading.row[unused].min():,}"
    survey_warning(
        f"{source}: {unused.sum():,} of {len(unused):,} rays are taken as unused slots and left "
        f"out{where}. They hold fill values, such as a delay of {rays.delay_s[first]:g} s with "
        f"{rays.power_db[first]:g} dB."
    )
    kept = Rays(
        offsets=offsets_of((~unused).astype(np.int8))[rays.offsets],
        **{name: values[~unused] for name, values in rays.columns().items()},
    )
    row = None if reading.row is None else reading.row[~unused]
    return replace(reading, survey=replace(reading.survey, rays=kept), row=row)


def _is_possible(delay_s: Floats) -> Bools:
    return (delay_s >= ZERO_DELAY_S) & (delay_s <= LONGEST_DELAY_S)


def unused_slots(rays: Rays) -> Bools:
    """Finds the usual fill values, and any other impossible ray that repeats exactly.

    The second kind covers fill values that went through a conversion of units.
    """
    is_gain = (rays.power_db < 0) & (rays.power_db > _LOWEST_POWER_DB)
    suspect = np.flatnonzero(~(_is_possible(rays.delay_s) & is_gain))
    values = [one[suspect] for one in (rays.delay_s, rays.power_db, rays.aod_azimuth_deg)]
    is_fill = look_like_fill(*values)
    triples = np.nan_to_num(np.column_stack(values))
    # A value that is this common shows in any even sample, which saves sorting them all.
    common, counts = np.unique(triples[:: len(triples) // 1000 + 1], axis=0, return_counts=True)
    for triple in common[counts >= max(_FEWEST_REPEATS, _LEAST_SHARE * counts.sum())]:
        is_fill |= (triples == triple).all(axis=1)
    unused = np.zeros(len(rays.delay_s), bool)
    unused[suspect[is_fill]] = True
    return unused
