"""Builds a radio map from a survey, as the paper does.

For each receiver, weak rays are dropped and delays are counted from the first arrival. Rays that
are close in delay and angle are merged into atoms, and only the strongest atoms are kept.
"""

from dataclasses import replace

import numpy as np

from localizer.arrays import Floats, Ints, offsets_of, owners_of, take_rows
from localizer.compiled import kernel
from localizer.errors import InputError
from localizer.maps.radio_map import FIRST_ARRIVAL_RANGE_DB, Atoms, BuildSettings, RadioMap
from localizer.maps.survey import Rays, Survey


def build_map(
    survey: Survey, *, boresight_deg: float = 0.0, settings: BuildSettings | None = None
) -> RadioMap:
    """Build the map. The result does not depend on the order of the receivers or their rays."""
    settings = settings or BuildSettings()
    _require_usable(survey, boresight_deg)
    receivers = _covered_receivers(survey, settings.min_gain_db)
    offsets, order = take_rows(survey.rays.offsets, receivers)
    _sort_strongest_first(offsets, order, survey.rays.power_db, survey.rays.delay_s)
    rays = Rays(offsets=offsets, **{k: v[order] for k, v in survey.rays.columns().items()})
    first_arrival_s = first_arrivals_s(rays)
    return RadioMap(
        position_m=survey.position_m[receivers],
        first_arrival_s=first_arrival_s,
        gain_db=rays.power_db[offsets[:-1]],
        atoms=merge_rays(rays, first_arrival_s, boresight_deg, settings),
        rays=rays,
        boresight_deg=float(boresight_deg),
        station_position_m=survey.station_position_m,
        carrier_hz=survey.carrier_hz,
        settings=settings,
    )


def with_rays(radio_map: RadioMap, rays: Rays) -> RadioMap:
    """The same cells with other rays, which must be sorted strongest first."""
    first_arrival_s = first_arrivals_s(rays)
    return replace(
        radio_map,
        first_arrival_s=first_arrival_s,
        gain_db=rays.power_db[rays.offsets[:-1]],
        atoms=merge_rays(rays, first_arrival_s, radio_map.boresight_deg, radio_map.settings),
        rays=rays,
    )


def first_arrivals_s(rays: Rays) -> Floats:
    """Return [receiver]: the delay of its earliest ray within 30 dB of its strongest.

    Every receiver must have at least one ray.
    """
    starts = rays.offsets[:-1]
    floor_db = np.maximum.reduceat(rays.power_db, starts) - np.float64(FIRST_ARRIVAL_RANGE_DB)
    audible = rays.power_db >= np.repeat(floor_db, np.diff(rays.offsets))
    return np.minimum.reduceat(np.where(audible, rays.delay_s, np.inf), starts)


def merge_rays(
    rays: Rays, first_arrival_s: Floats, boresight_deg: float, settings: BuildSettings
) -> Atoms:
    """Merge each cell's rays into atoms. The rays must be sorted strongest first."""
    return merge_rays_steadily(rays, first_arrival_s, boresight_deg, settings)[0]


def merge_rays_steadily(
    rays: Rays, first_arrival_s: Floats, boresight_deg: float, settings: BuildSettings
) -> tuple[Atoms, Floats]:
    """Do the same as `merge_rays`, and also return each atom's steadiness.

    The steadiness is Σp² / (Σp)² over the powers p of the atom's rays. It is 1 for a single ray.
    Several rays interfere, and the relative variance of their summed power is 1 minus the
    steadiness.
    """
    counts, merged = _merge(
        rays.offsets,
        rays.delay_s,
        rays.u(boresight_deg),
        rays.power_db,
        first_arrival_s,
        float(settings.dynamic_range_db),
        float(settings.merge_delay_s),
        float(settings.merge_u),
        settings.max_atoms,
        int(np.diff(rays.offsets).max()),
    )
    delay_s, u, power, steadiness = (row[: counts.sum()].copy() for row in merged)
    return Atoms(offsets=offsets_of(counts), delay_s=delay_s, u=u, power=power), steadiness


def _require_usable(survey: Survey, boresight_deg: float) -> None:
    if not np.isfinite(boresight_deg):
        raise InputError(f"The boresight is {boresight_deg}. Give an azimuth in degrees.")
    rays = survey.rays
    for name in ("delay_s", "power_db", "aod_azimuth_deg", "aod_zenith_deg"):
        column = getattr(rays, name)
        unusable = ~np.isfinite(column) | ((column < 0) & (name == "delay_s"))
        if unusable.any():
            ray = unusable.argmax()
            raise InputError(
                f"Receiver {owners_of(rays.offsets)[ray]} has a ray with {name} = {column[ray]}. "
                "Remove that ray or export the survey again."
            )
    lost = ~np.isfinite(survey.position_m[:, :2]).all(axis=1) & (np.diff(rays.offsets) > 0)
    if lost.any():
        raise InputError(
            f"Receiver {lost.argmax()} has no finite x and y. Remove it or give its position."
        )


def _covered_receivers(survey: Survey, min_gain_db: float) -> Ints:
    offsets = survey.rays.offsets
    receivers = np.flatnonzero(np.diff(offsets))
    if len(receivers):
        gain_db = np.maximum.reduceat(survey.rays.power_db, offsets[receivers])
        receivers = receivers[gain_db >= min_gain_db]
    if not len(receivers):
        raise InputError(
            f"None of the {len(survey)} receivers has a ray of {min_gain_db:g} dB or more. "
            "Check that powers are path gains in dB, or lower the minimum gain."
        )
    return receivers[np.lexsort(survey.position_m[receivers].T[::-1])]


@kernel
def _sort_strongest_first(offsets: Ints, order: Ints, power_db: Floats, delay_s: Floats) -> None:
    """Sort each receiver's rays. Insertion sort is fast here, as most tracers write them sorted."""
    for receiver in range(len(offsets) - 1):
        for slot in range(offsets[receiver] + 1, offsets[receiver + 1]):
            ray, place = order[slot], slot
            while place > offsets[receiver]:
                other = order[place - 1]
                if (-power_db[other], delay_s[other]) <= (-power_db[ray], delay_s[ray]):
                    break
                order[place] = other
                place -= 1
            order[place] = ray


@kernel
def _merge(
    offsets: Ints,
    delay_s: Floats,
    u: Floats,
    power_db: Floats,
    first_arrival_s: Floats,
    dynamic_range_db: float,
    merge_delay_s: float,
    merge_u: float,
    max_atoms: int,
    most_rays: int,
) -> tuple[Ints, Floats]:
    """Return each cell's number of atoms, and the atoms as [delay | u | power | steadiness, atom].

    From the strongest down, each ray joins the first atom that is close enough, or starts a new
    one.
    """
    counts = np.zeros(len(offsets) - 1, np.int64)
    merged = np.empty((4, len(delay_s)), np.float32)
    atom_delay_s, atom_u, atom_power, atom_square = np.empty((4, most_rays))
    written = 0
    for cell in range(len(counts)):
        found = 0
        for ray in range(offsets[cell], offsets[cell + 1]):
            relative_db = np.float64(power_db[ray]) - power_db[offsets[cell]]
            if relative_db < -dynamic_range_db:
                break
            power, lag_s = 10 ** (relative_db / 10), delay_s[ray] - first_arrival_s[cell]
            atom = 0
            while atom < found and (
                abs(lag_s - atom_delay_s[atom]) > merge_delay_s
                or abs(u[ray] - atom_u[atom]) > merge_u
            ):
                atom += 1
            if atom == found:
                atom_delay_s[atom] = atom_u[atom] = atom_power[atom] = atom_square[atom] = 0.0
                found += 1
            atom_power[atom] += power
            atom_square[atom] += power**2
            atom_delay_s[atom] += (lag_s - atom_delay_s[atom]) * power / atom_power[atom]
            atom_u[atom] += (u[ray] - atom_u[atom]) * power / atom_power[atom]
        counts[cell] = min(found, max_atoms)
        strongest = atom_power[:found].max()
        for _ in range(counts[cell]):
            atom = int(atom_power[:found].argmax())
            merged[0, written] = atom_delay_s[atom]
            merged[1, written] = atom_u[atom]
            merged[2, written] = atom_power[atom] / strongest
            merged[3, written] = atom_square[atom] / atom_power[atom] ** 2
            atom_power[atom] = -1.0
            written += 1
    return counts, merged
