"""How a phone's channel differs from the traced one: it is held at any height and in any way.

A map is traced with vertical polarization at one height. These are generic models of the rest.
"""

import numpy as np

from localizer.arrays import Complexes, Floats
from localizer.maps.survey import SPEED_OF_LIGHT_M_S

HEIGHT_RANGE_M = 0.5  # Above and below the map, which is usually traced at 1.5 m.

_GROUND_PERMITTIVITY = 5.3  # Concrete, after ITU-R P.2040.
_MAX_GROUND_RATIO = 30.0  # Vertical polarization vanishes at Brewster's angle, so this is capped.
_WALL_SIGMA_DB = 4.0  # How much walls favour one polarization over the other, from ray to ray.
_CROSS_POLAR_DB = -15.0


def horizontal_power_ratio(arrival_zenith_deg: Floats) -> Floats:
    """A ray's expected power with horizontal polarization, over its power with vertical.

    A ray that arrives from below has bounced off the ground, which by Fresnel's equations reflects
    horizontal polarization much better. The ratio is 1 for other rays, and for unknown angles.
    """
    sine = np.sin(np.radians(np.fmax(arrival_zenith_deg - 90, 0)))
    root = np.sqrt(_GROUND_PERMITTIVITY - 1 + sine**2)
    horizontal = ((sine - root) / (sine + root)) ** 2
    vertical = ((_GROUND_PERMITTIVITY * sine - root) / (_GROUND_PERMITTIVITY * sine + root)) ** 2
    return horizontal / np.maximum(vertical, horizontal / _MAX_GROUND_RATIO)


def draw_fields(arrival_zenith_deg: Floats, rng: np.random.Generator) -> Complexes:
    """[receiver, ray, vertical | horizontal]: each ray's field at the station, for unit power.

    Each receiver of `arrival_zenith_deg` [receiver, ray] draws one polarization for all its rays.
    """
    shape = arrival_zenith_deg.shape
    held = rng.standard_normal((shape[0], 1, 2)) + 1j * rng.standard_normal((shape[0], 1, 2))
    held /= np.linalg.norm(held, axis=2, keepdims=True)
    ratio = horizontal_power_ratio(arrival_zenith_deg)
    ratio = ratio * 10 ** (rng.normal(0, _WALL_SIGMA_DB, shape) / 10)
    co_polar = held * np.stack([np.ones(shape), np.sqrt(ratio)], axis=2)
    cross_polar = held[..., ::-1] * 10 ** (_CROSS_POLAR_DB / 20)
    phases = np.exp(2j * np.pi * rng.random((2, *shape, 2)))
    return (co_polar * phases[0] + cross_polar * phases[1]).astype(np.complex64)


def at_random_heights(
    delay_s: Floats, direction: Floats, arrival_zenith_deg: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The rays' delays [receiver, ray] and directions [receiver, ray, xyz] at other heights."""
    raised_m = rng.uniform(-HEIGHT_RANGE_M, HEIGHT_RANGE_M, (len(delay_s), 1))
    # Without an arrival angle, a ray is taken to keep the slope with which it left.
    from_above = np.cos(np.radians(arrival_zenith_deg))
    from_above = np.where(np.isnan(from_above), -direction[..., 2], from_above)
    length_m = np.maximum(delay_s * SPEED_OF_LIGHT_M_S, 1.0)
    # A bounce off the ground mirrors the change of height.
    mirrored = np.where(from_above * direction[..., 2] > 0, -1, 1)
    direction = direction.copy()
    direction[..., 2] += mirrored * raised_m / length_m
    direction /= np.linalg.norm(direction, axis=2, keepdims=True).clip(1e-6)
    return delay_s - raised_m * from_above / SPEED_OF_LIGHT_M_S, direction
