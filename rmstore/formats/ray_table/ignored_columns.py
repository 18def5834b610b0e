"""Notices an ignored column that tells several stations apart.

If it went unnoticed, their rays would be merged into one map. The same goes for a column of
sectors, frequencies or polarizations. A column that only describes each ray, such as its number of
bounces, splits the rays too, and must not be mistaken for one of those.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pyarrow as pa

from localizer.arrays import Floats, Ints, owners_of
from localizer.maps.survey import Survey
from rmstore.formats.ray_table.columns import normalized
from rmstore.formats.survey.line_of_sight import FEWEST_RAYS, common_origin

_MOST_COLUMNS = 32
_MOST_VALUES = 255  # So that each row's value is kept in one byte.
_COMPARED_VALUES = 6
_SAME_STATION_M = 3.0
_SAME_STRENGTH_DB = 1.5
_STATION_WORDS = r"tx|bs|gnb|enb|trp|pci|ap\b|site|sector|station|transmitter"
_RAY_WORDS = (
    r"path|ray|mpc|tap|cluster|bounce|order|depth|refl|diffr|scatt|inter|n?los\b|doppler|phase"
    r"|ao[ad]|zo[ad]|delay|power|gain|loss"
)
# Beside a word for rays, these still name where the rays are from, as in `ray_source`.
_SOURCE_WORDS = r"source|src|origin|emitter|sender|interferer|antenna|cell|node|file|run\b|set\b"


def places_to_watch(headings: Sequence[str], used: Collection[int]) -> list[int]:
    """Returns the places of the ignored columns whose names do not rule out that they split."""
    places = [
        place
        for place, heading in enumerate(headings)
        if place not in used
        and normalized(heading)
        and headings.count(heading) == 1
        and (
            _has_word(heading, f"{_STATION_WORDS}|{_SOURCE_WORDS}")
            or not _has_word(heading, _RAY_WORDS)
        )
    ]
    return sorted(places, key=lambda at: not _has_word(headings[at], _STATION_WORDS))[
        :_MOST_COLUMNS
    ]


def _has_word(heading: str, words: str) -> bool:
    spaced = re.sub(r"[\W_\d]+|(?<=[a-z])(?=[A-Z][a-z])", " ", heading).lower()
    return re.search(rf"\b(?:{words})", spaced) is not None


class Labels:
    """Numbers the distinct values of one ignored column, for as long as they are few."""

    def __init__(self) -> None:
        self._codes: dict[str, int] | None = {}

    @property
    def are_few(self) -> bool:
        return self._codes is not None

    def codes_of(self, cells: pa.Array) -> Ints | None:
        """Returns each cell's number [row], or None once the column is given up."""
        if self._codes is None:
            return None
        try:
            coded = cells if pa.types.is_dictionary(cells.type) else cells.dictionary_encode()
        except pa.ArrowNotImplementedError:  # Lists and structs name no station.
            coded = None
        if coded is not None and len(coded.dictionary) <= _MOST_VALUES:
            values = [*map(str, coded.dictionary.to_pylist()), ""]
            codes = [self._codes.setdefault(value, len(self._codes)) for value in values]
            if len(self._codes) <= _MOST_VALUES:
                index = coded.indices.cast(pa.int32()).fill_null(len(values) - 1)
                return np.array(codes, np.uint8)[index.to_numpy()]
        self._codes = None
        return None


def why_it_splits(heading: str, label: Ints, survey: Survey, used: Ints, row: Ints) -> str | None:
    """Says why the column with these labels [ray] seems to tell stations apart, if it does.

    `used` lists the rays that are not fill values, and `row` gives each ray's row in the table.
    """
    label, row = label[used], row[used]
    counts = np.bincount(label)
    values = np.argsort(-counts)[: min(np.count_nonzero(counts), _COMPARED_VALUES)]
    if len(values) < 2:
        return None
    owner = owners_of(survey.rays.offsets)
    groups = [_Group(survey, used[label == value], owner) for value in values]
    if any(_have_the_same_paths(*pair) for pair in combinations(groups, 2)):
        return "the same paths are listed under several"
    if places := _two_stations([group.origin for group in groups if group.origin]):
        return f"the rays of one start at {places[0]} and those of another at {places[1]}"
    shared = len(np.intersect1d(groups[0].receiver, groups[1].receiver, assume_unique=True))
    if shared <= min(len(groups[0].receiver), len(groups[1].receiver)) / 2:
        return None
    several_rays_each = any(group.ray_count > len(group.receiver) for group in groups)
    in_file_order = label[np.argsort(row, kind="stable")]
    in_blocks = np.count_nonzero(in_file_order[1:] != in_file_order[:-1]) < np.count_nonzero(counts)
    # With one ray each, the blocks are the columns of a matrix of paths.
    if several_rays_each and in_blocks and shared >= FEWEST_RAYS:
        return "the table lists the same receivers again for each"
    is_named_so = _has_word(heading, _STATION_WORDS) and not _has_word(heading, _RAY_WORDS)
    return "the same receivers have rays under several" if is_named_so else None


@dataclass(frozen=True)
class _Origin:
    """A point from which rays come straight: a station, or its mirror image in parallel walls."""

    xy_m: Floats
    receivers_m: Floats  # [receiver, xy]: those that such rays reach
    strength_db: float  # Their power, without the loss of free space.

    def could_be_image_of(self, station: "_Origin") -> bool:
        """Rays that bounced are weaker than a line of sight, and longer at every receiver."""
        mine_m, direct_m = (
            np.linalg.norm(self.receivers_m - one.xy_m, axis=1) for one in (self, station)
        )
        is_weaker = self.strength_db < station.strength_db - _SAME_STRENGTH_DB
        return is_weaker and bool((mine_m > direct_m - _SAME_STATION_M).all())


class _Group:
    """The rays that share one value of the column, by the earliest at each receiver."""

    def __init__(self, survey: Survey, members: Ints, owner: Ints) -> None:
        rays = survey.rays
        in_order = members[np.lexsort((rays.delay_s[members], owner[members]))]
        self.receiver, first = np.unique(owner[in_order], return_index=True)
        ray, xy_m = in_order[first], survey.position_m[self.receiver, :2]
        self.ray_count = len(members)
        self.delay_s, self.azimuth_deg = rays.delay_s[ray], rays.aod_azimuth_deg[ray]
        self.origin: _Origin | None = None
        if found := common_origin(xy_m, rays, ray):
            origin_m, straight = found
            free_space_db = 20 * np.log10(abs(self.delay_s[straight]) + 1e-12)
            strength_db = np.median(rays.power_db[ray[straight]] + free_space_db)
            self.origin = _Origin(origin_m, xy_m[straight], float(strength_db))


def _have_the_same_paths(first: _Group, second: _Group) -> bool:
    _, mine, theirs = np.intersect1d(first.receiver, second.receiver, True, return_indices=True)
    same = abs(first.delay_s[mine] - second.delay_s[theirs]) < 1e-12
    same &= abs(first.azimuth_deg[mine] - second.azimuth_deg[theirs]) < 0.01
    return len(same) >= FEWEST_RAYS and bool(same.mean() > 0.5)


def _two_stations(origins: list[_Origin]) -> list[str] | None:
    """Returns the places of the strongest origin and of another that is no image of it."""
    ranked = sorted(origins, key=lambda one: -round(one.strength_db, 1))
    for other in ranked[1:]:
        is_apart = np.linalg.norm(other.xy_m - ranked[0].xy_m) > _SAME_STATION_M
        if is_apart and not other.could_be_image_of(ranked[0]):
            places_m = np.round([ranked[0].xy_m, other.xy_m]) + 0.0
            return [f"({x_m:.0f}, {y_m:.0f})" for x_m, y_m in places_m]
    return None
