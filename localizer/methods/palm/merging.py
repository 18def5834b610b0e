"""Merges items that lie close together on one axis, for the front end and the map's paths."""

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.compiled import kernel


@kernel
def wrapped(offset: float, period: float) -> float:
    """Wrap `offset` to within half a period of zero. A period of 0 means that nothing wraps."""
    return offset - period * np.rint(offset / period) if period else offset


@kernel
def merge_axis(
    position: Floats, power: Floats, width: float, period: float, most: int
) -> tuple[Floats, Ints]:
    """Merge items that lie within `width` of a stronger one, into at most `most` groups.

    The strongest item without a group starts one, and takes the other such items near it. A group
    lies at the power-weighted mean of its items. Returns the groups, strongest first, as [group,
    position | power], and each item's group, or -1 if it has none.
    """
    groups = np.zeros((min(most, len(power)), 2))
    group_of = np.full(len(power), -1)
    found = 0
    while found < len(groups):
        seed, strongest = -1, 0.0
        for item in range(len(power)):
            if group_of[item] < 0 and power[item] > strongest:
                seed, strongest = item, power[item]
        if seed < 0:
            break
        moment = 0.0
        for item in range(len(power)):
            offset = wrapped(position[item] - position[seed], period)
            if group_of[item] < 0 and power[item] > 0 and abs(offset) <= width:
                group_of[item] = found
                groups[found, 1] += power[item]
                moment += power[item] * offset
        groups[found, 0] = position[seed] + moment / groups[found, 1]
        found += 1
    _sort_groups(groups[:found], group_of)
    return groups[:found], group_of


@kernel
def _sort_groups(groups: Floats, group_of: Ints) -> None:
    """Sort the groups strongest first. They are nearly in order, so insertion sort is fast."""
    for last in range(1, len(groups)):
        for slot in range(last, 0, -1):
            if groups[slot, 1] <= groups[slot - 1, 1]:
                break
            for part in range(2):
                moved = groups[slot, part]
                groups[slot, part], groups[slot - 1, part] = groups[slot - 1, part], moved
            for item in range(len(group_of)):
                if slot - 1 <= group_of[item] <= slot:
                    group_of[item] = 2 * slot - 1 - group_of[item]
