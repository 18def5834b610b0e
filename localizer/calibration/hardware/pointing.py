"""Pointing and tilt once more, from every path that the captures share with the map.

The ports' fit sees only each capture's strongest path. Where those all lie in one street, a turned
panel looks just like port phases that grow across it. Reflections from the sides tell them apart.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from localizer.arrays import Floats
from localizer.calibration.hardware.ports import PRIOR_SIGMA_DEG
from localizer.calibration.records import Correction
from localizer.maps.radio_map import RadioMap
from localizer.methods.likelihood.panel.aperture import ANGLE_AXES, Aperture
from localizer.methods.likelihood.panel.fitting.labelled import Labelled, Pairs
from localizer.radio.panel import Panel, leaving_directions

_MAP_SIGMA = 0.006  # In direction cosine: how well a pair agrees when the hardware is right.
_SAME_STREET = 0.05  # Paths this close in direction cosine share the error of their wall.
_FREEDOM = 3.0
_ITERATIONS = 10


def refine_pointing(
    seen_map: RadioMap, panel: Panel, labelled: Sequence[Labelled], correction: Correction
) -> Correction:
    """The map, the panel and the captures already have `correction` applied."""
    aperture, every = Aperture.of(panel), [one.pairs() for one in labelled]
    if not sum(len(pairs.weight) for pairs in every):
        return correction
    direction = np.concatenate([_directions(seen_map, panel, aperture, pairs) for pairs in every])
    off_bins = np.concatenate([pairs.off[:, 1:] for pairs in every])
    variance = np.concatenate([pairs.variance[:, 1:] for pairs in every]) + 1e-9
    variance += (_MAP_SIGMA * aperture.width_wavelengths) ** 2
    # The unknowns: pointing and tilt in degrees, and a shift along each axis by the ports' phases.
    turning = panel.tilted(np.cross(direction, [0, 0, 1]))
    tilting = np.cross(panel.tilted(direction), [0, 1, 0])
    by_angle = np.radians([turning, tilting]) @ aperture.bins_per_cosine
    by_shift = np.eye(ANGLE_AXES)[:, None] * np.ones_like(off_bins) * bool(correction.port_gain_db)
    slopes = np.concatenate([by_angle, by_shift])  # [unknown, pair, axis]
    precision = np.diag([*PRIOR_SIGMA_DEG**-2, *np.ones(ANGLE_AXES)])
    prior_pull = -precision[:, :2] @ [correction.pointing_deg, correction.tilt_deg]
    _, street, crowd = np.unique(
        (direction / _SAME_STREET).round(), axis=0, return_inverse=True, return_counts=True
    )
    trust = np.concatenate([pairs.weight for pairs in every]) / np.sqrt(crowd[street.ravel()])
    step = np.zeros(len(slopes))
    for _ in range(_ITERATIONS):
        sigmas2 = ((off_bins - np.tensordot(step, slopes, 1)) ** 2 / variance).sum(axis=1)
        weight = (trust * (_FREEDOM + 2) / (_FREEDOM + sigmas2))[:, None] / variance
        curvature = np.einsum("ipa,pa,jpa->ij", slopes, weight, slopes) + precision
        step = np.linalg.solve(
            curvature, np.einsum("ipa,pa->i", slopes, weight * off_bins) + prior_pull
        )
    return _stepped(correction, aperture, step)


def _directions(seen_map: RadioMap, panel: Panel, aperture: Aperture, pairs: Pairs) -> Floats:
    """[pair, xyz] in the level frame: the direction of the ray that is most like each path."""
    rays = seen_map.rays.take(np.array([pairs.cell]))
    direction = leaving_directions(rays, seen_map.boresight_deg)
    place = np.column_stack(
        [rays.delay_s * 1e8, panel.tilted(direction) @ aperture.bins_per_cosine]
    )
    away = pairs.paths["place"][:, None] * [0.1, 1, 1, 1] - place  # 10 ns count as one bin.
    return direction[(away**2).sum(axis=2).argmin(axis=1)]


def _stepped(correction: Correction, aperture: Aperture, step: Floats) -> Correction:
    phase_deg = np.array(correction.port_phase_deg)
    if len(phase_deg):
        used = aperture.port >= 0
        cycles = (aperture.cycles_per_bin - aperture.cycles_per_bin[:, :1]) @ step[2:]
        phase_deg[aperture.port[used]] += 360 * cycles[used]
    return replace(
        correction,
        pointing_deg=correction.pointing_deg + float(step[0]),
        tilt_deg=correction.tilt_deg + float(step[1]),
        port_phase_deg=tuple((phase_deg + 180) % 360 - 180),
    )
