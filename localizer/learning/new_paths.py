"""Rays for the paths that keep appearing in captures, and that the map lacks."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from localizer.arrays import Bools, Floats, Ints, offsets_of, owners_of
from localizer.compiled import inlined, kernel
from localizer.learning.changes import DB_PER_NEPER, LooseRays, ray_quantities, turned
from localizer.learning.reading import DELAY, POWER, QUANTITIES, Reading
from localizer.learning.recurring import Sightings, audible, best_match, bins_apart, recurrence
from localizer.maps.radio_map import RadioMap
from localizer.maps.survey import Rays
from localizer.methods.likelihood.panel.aperture import Aperture
from localizer.methods.likelihood.panel.paths.merging import LIGHT_NS_PER_M
from localizer.methods.likelihood.panel.paths.records import PLACE_AXES, Record, Records, record
from localizer.radio.panel import leaving_directions
from localizer.radio.sounder import Sounder

_WITNESSES = 12  # The nearest captures that are asked whether a peak recurs.
_VOTERS = 8  # The nearest captures that decide whether a cell gets a path.
_MOST_PER_CELL = 8
_WORST_CLOCK_BINS = 3.0  # A capture whose peaks are placed worse than this in delay is not used.
# Before anything is seen, a capture has this many new paths per neper, in any direction and
# anywhere within this much delay.
_NEW_PATHS_PER_NEPER, _NEW_PATH_DELAY_NS = 0.3, 400.0
# Log odds that a peak is a path. It cannot reach the bar by itself, without recurring.
_HOPELESS_LOG_ODDS, _MOST_PRIOR_LOG_ODDS, _LEAST_LOG_ODDS = -7.0, 1.0, 1.0
_LEAST_PRESENCE = 0.15  # The share of a cell's voters that must show a path.
_REACH_SPACINGS = 3.0  # From a capture to the cells that may get its paths.
_SAME_PATH_BINS = 0.4
_KNOWN_SHARE = 0.25  # A cell has a path already if it has this share of its power at that place.
# What a voter's peak gains in variance for each squared spacing that it is away, in ns² and bins².
_VOTER_SLACK = (0.3, 3e-4, 3e-4, 3e-4)
_TRUST = 0.7
_BROAD_SIGMAS = (3.0, 0.7, 0.7, 0.7, 1.5)  # In bins, and in nepers for the power.
_BROAD_SHARE = 0.3

_NEW = record(cell="i8", value=("f8", QUANTITIES), arrival_rad="f8", presence="f8")


def new_rays(radio_map: RadioMap, sounder: Sounder, readings: Sequence[Reading]) -> LooseRays:
    """For a map whose traced rays are corrected already. The peaks' powers are path gains."""
    aperture, bin_ns = Aperture.of(sounder.array), 1e9 / sounder.bandwidth_hz
    most_variance = (_WORST_CLOCK_BINS * bin_ns) ** 2
    readings = [one for one in readings if one.peaks["variance"][0, DELAY] < most_variance]
    quantities, found = ray_quantities(radio_map, sounder), np.zeros(0, _NEW)
    if len(readings) > _WITNESSES:
        seen = _sightings(readings, aperture)
        log_odds = _prior_log_odds(seen.peaks, aperture)
        seen.peaks["clutter"] = np.maximum(
            seen.peaks["clutter"], _crowding(readings, aperture, bin_ns)
        )
        tree = KDTree(seen.xy_m)
        is_path, slopes = _recurring_peaks(seen, log_odds, tree, radio_map.spacing_m)
        away_m, voters = tree.query(radio_map.xy_m, _VOTERS)
        found = _place_on_cells(
            seen, is_path, slopes, np.ascontiguousarray(radio_map.xy_m), voters,
            away_m / radio_map.spacing_m, radio_map.rays.offsets, quantities, bin_ns,
        )  # fmt: skip
    if radio_map.station_position_m is not None:  # Nothing arrives ahead of the line of sight.
        away_m = np.nan_to_num(radio_map.position_m[found["cell"]] - radio_map.station_position_m)
        shortest_ns = np.linalg.norm(away_m, axis=1) * LIGHT_NS_PER_M
        found = found[found["value"][:, DELAY] > shortest_ns - _SAME_PATH_BINS * bin_ns]
    return _as_rays(found, radio_map, sounder, quantities)


def _crowding(readings: Sequence[Reading], aperture: Aperture, bin_ns: float) -> Floats:
    """[peak]: a broad density of its capture's peaks there. It limits what one match can prove."""
    is_used = np.array([True, *(aperture.width_wavelengths > 0), True])
    sigma = (np.array(_BROAD_SIGMAS) * [bin_ns, 1, 1, 1, 1])[is_used]
    crowds = [
        np.exp(-0.5 * (((value[:, None] - value) / sigma) ** 2).sum(axis=2)).sum(axis=1)
        for value in (one.peaks["value"][:, is_used] for one in readings)
    ]
    return _BROAD_SHARE * np.concatenate(crowds) / (sigma * (2 * np.pi) ** 0.5).prod()


def _prior_log_odds(peaks: Records, aperture: Aperture) -> Floats:
    """[peak]: that it is a path which the map lacks and not clutter, judged by itself alone."""
    extent_bins = aperture.extent_bins[aperture.extent_bins > 0].prod()
    log_odds = np.log(_NEW_PATHS_PER_NEPER / _NEW_PATH_DELAY_NS / extent_bins / peaks["clutter"])
    return np.where(peaks["is_surplus"], log_odds.clip(max=_MOST_PRIOR_LOG_ODDS), -np.inf)


def _sightings(readings: Sequence[Reading], aperture: Aperture) -> Sightings:
    return Sightings(
        xy_m=np.array([one.xy_m for one in readings]),
        faintest=np.array([one.faintest for one in readings]),
        offsets=offsets_of(np.array([len(one.peaks) for one in readings])),
        peaks=np.concatenate([one.peaks for one in readings]),
        period_bins=aperture.period_bins,
        stagger_bins=aperture.stagger_bins,
        width_wavelengths=aperture.width_wavelengths,
    )


def _recurring_peaks(
    seen: Sightings, prior_log_odds: Floats, tree: KDTree, spacing_m: float
) -> tuple[Bools, Floats]:
    """[peak] whether each is a path that the map lacks, and its slopes [peak, 2, xy] if so."""
    away_m, witnesses = tree.query(seen.xy_m, _WITNESSES + 1)
    # A path is taken to last about as far as the nearest few captures are.
    reach_m = 1.4 * max(float(np.median(away_m[:, 4])), spacing_m)
    log_odds = prior_log_odds.copy()
    slopes, capture = np.zeros((len(seen.peaks), 2, 2)), owners_of(seen.offsets)
    for peak in np.flatnonzero(log_odds > _HOPELESS_LOG_ODDS).tolist():
        own = capture[peak]
        log_odds[peak] += recurrence(seen, own, peak, witnesses[own], reach_m, slopes[peak])
    return log_odds > _LEAST_LOG_ODDS, slopes


@kernel
def _place_on_cells(
    seen: Sightings,
    is_path: Bools,
    slopes: Floats,
    xy_m: Floats,
    voters: Ints,
    away_spacings: Floats,
    ray_offsets: Ints,
    rays: Floats,
    bin_ns: float,
) -> Records:
    """Each cell gets the paths of the captures around it, unless it has them already."""
    found, count = np.zeros(len(xy_m) * _MOST_PER_CELL, _NEW), 0
    for cell in range(len(xy_m)):
        first = count
        for capture in voters[cell][away_spacings[cell] < _REACH_SPACINGS]:
            for peak in range(seen.offsets[capture], seen.offsets[capture + 1]):
                if not is_path[peak] or count - first == _MOST_PER_CELL:
                    continue
                new = found[count]
                new.cell = cell
                _vote(
                    seen,
                    capture,
                    peak,
                    slopes[peak],
                    xy_m[cell],
                    voters[cell],
                    away_spacings[cell],
                    new,
                )
                known = 0.0  # The power that the cell has at that place, over the new path's.
                for ray in rays[ray_offsets[cell] : ray_offsets[cell + 1]]:
                    known += _is_same(seen, ray, new.value, bin_ns) * np.exp(
                        ray[POWER] - new.value[POWER]
                    )
                for earlier in found[first:count]:
                    known += _is_same(seen, earlier.value, new.value, bin_ns)
                count += new.presence > _LEAST_PRESENCE and known < _KNOWN_SHARE
    return found[:count]


@inlined
def _vote(
    seen: Sightings,
    capture: int,
    peak: int,
    slopes: Floats,
    xy_m: Floats,
    voters: Ints,
    away_spacings: Floats,
    new: Record,
) -> None:
    """Fill in the peak's path at this position from the voters. Near ones count most."""
    own, off = seen.peaks[peak], np.zeros(PLACE_AXES)
    shift, precision = np.zeros(PLACE_AXES), np.zeros(PLACE_AXES)
    shown, could_show, power = 1e-30, 1e-30, 0.0
    for rank, voter in enumerate(voters):
        x_m, y_m = (
            seen.xy_m[voter, 0] - seen.xy_m[capture, 0],
            seen.xy_m[voter, 1] - seen.xy_m[capture, 1],
        )
        ratio, match = best_match(seen, own, slopes, x_m, y_m, voter, off)
        shows, weight = ratio / (1 + ratio), (away_spacings[rank] ** 2 + 0.25) ** -2
        shown += weight * shows
        could_show += weight * (shows + (1 - shows) * audible(seen, voter, own))
        if match >= 0:
            power += weight * shows * seen.peaks[match].value[POWER]
            for axis in range(PLACE_AXES):
                slack = away_spacings[rank] ** 2 * _VOTER_SLACK[axis]
                sureness = shows / (seen.peaks[match].variance[axis] + slack)
                shift[axis] += sureness * off[axis]
                precision[axis] += sureness
    for axis in range(PLACE_AXES):
        new.value[axis] = own.value[axis] + shift[axis] / (precision[axis] + 1e-30)
    for axis in range(2):
        for along in range(2):
            new.value[axis] += slopes[axis, along] * (xy_m[along] - seen.xy_m[capture, along])
    new.value[POWER], new.presence = power / shown, shown / could_show
    new.arrival_rad = np.arctan2(-slopes[DELAY, 1], -slopes[DELAY, 0])


@inlined
def _is_same(seen: Sightings, one: Floats, other: Floats, bin_ns: float) -> bool:
    across, up, out = bins_apart(seen, one, other, 0.0)
    later = (one[DELAY] - other[DELAY]) / bin_ns
    return later**2 + across**2 + up**2 + out**2 < _SAME_PATH_BINS**2


def _as_rays(
    found: Records, radio_map: RadioMap, sounder: Sounder, quantities: Floats
) -> LooseRays:
    """What the panel cannot see of a new ray's direction is taken from the cell's strongest ray.

    Of the grating lobes, it gets the one nearest the boresight, at about that ray's elevation.
    """
    panel, boresight_deg, count = sounder.array, radio_map.boresight_deg, len(found)
    strongest = radio_map.rays.offsets[found["cell"]]
    aperture, ahead_bins = Aperture.of(panel), quantities[strongest, 1:POWER] * [0, 1, 1]
    bins = ahead_bins + aperture.to_nearest_lobe(found["value"][:, 1:POWER] - ahead_bins)
    level = leaving_directions(radio_map.rays, boresight_deg)[strongest]
    level[:, 0] = abs(level[:, 0])  # In front of the panel.
    by_bins = bins - panel.tilted(level) @ aperture.bins_per_cosine
    azimuth_deg, zenith_deg = turned(level, by_bins, panel, boresight_deg)
    rays = Rays(
        offsets=np.array([0, count]),
        delay_s=found["value"][:, DELAY].clip(0) * 1e-9,
        power_db=found["value"][:, POWER] * DB_PER_NEPER,
        aod_azimuth_deg=azimuth_deg,
        aod_zenith_deg=zenith_deg,
        aoa_azimuth_deg=np.degrees(found["arrival_rad"]),
        aoa_zenith_deg=np.full(count, 90.0),
        phase_deg=np.full(count, np.nan),
    )
    pattern_db = panel.gain_db(panel.tilted(leaving_directions(rays, boresight_deg)))
    columns = rays.columns() | {
        "power_db": rays.power_db - pattern_db,
        "trust": np.full(count, _TRUST),
        "missing": 1 - found["presence"],
    }
    return LooseRays(cell=found["cell"], columns=columns)
