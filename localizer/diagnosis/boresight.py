"""Guesses how far the real array is turned from the boresight that its map was built with.

Setting up a method for every angle would take too long. So a rough match of the map's strongest
rays with a few observations proposes some angles, and the caller checks those with the real method.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from localizer.arrays import Floats, Ints, padded
from localizer.calibration.records import Trained
from localizer.diagnosis.faults import spread_rows
from localizer.diagnosis.spectra import Spectrum, spectrum_of
from localizer.inference.locating import Localizer
from localizer.maps.radio_map import RadioMap
from localizer.radio.observations import Observations
from localizer.radio.sounder import Sounder

_TURNS_DEG = np.arange(-180.0, 180.0, 2.0)
_MATCHED_CELLS, _MATCHED_RAYS = 1500, 8
_PROPOSALS, _PROPOSALS_APART_DEG = 4, 4
_CELLS_PER_OBSERVATION = 400  # The real method gets this many map cells around each rough match.
_CLOCK_SLACK_S = 30e-9  # Covers the distance between the map cells that are matched.


def turned_localizers(
    localizer: Localizer, trained: Trained, sample: Observations
) -> Iterator[tuple[float, Localizer]]:
    """Yields the likeliest boresights, each with a localizer for the sample at that boresight."""
    radio_map, correction = localizer.radio_map, trained.calibration.correction
    matched = radio_map.take(spread_rows(len(radio_map), _MATCHED_CELLS))
    facing_deg = radio_map.boresight_deg + correction.pointing_deg
    rays = _StrongRays(matched, trained.sounder, facing_deg, correction.delay_offset_s)
    slack_s = 3 * sample.clock_sigma_s + _CLOCK_SLACK_S
    carrier_hz = radio_map.carrier_hz or trained.sounder.array.carrier_hz
    matches = [rays.match(spectrum_of(one, carrier_hz), slack_s) for one in sample]
    total = np.sum([score for score, _ in matches], axis=0)
    for _ in range(_PROPOSALS):
        best = int(total.argmax())
        turn_deg = float(_TURNS_DEG[best])
        total[abs(_wrapped_deg(_TURNS_DEG - turn_deg)) < _PROPOSALS_APART_DEG] = -np.inf
        # Half a turn is the same as a reversed order of antennas, which is a slip of its own.
        if 0 < abs(turn_deg) < 178:
            nearby = _cells_near(radio_map, matched.xy_m[[cell[best] for _, cell in matches]])
            turned = replace(correction, pointing_deg=correction.pointing_deg + turn_deg)
            model = replace(trained, calibration=replace(trained.calibration, correction=turned))
            yield float(_wrapped_deg(facing_deg + turn_deg)), Localizer(nearby, [model])


class _StrongRays:
    """The strongest rays of some map cells, as the array would see them after each turn."""

    def __init__(
        self, cells: RadioMap, sounder: Sounder, facing_deg: float, delay_offset_s: float
    ) -> None:
        def strongest(values: Floats, fill: float = 0.0) -> Floats:
            return padded(cells.rays.offsets, values, fill)[:, :_MATCHED_RAYS]

        power_db = strongest(cells.rays.power_db, -np.inf)
        amplitude = 10 ** ((power_db - power_db[:, :1]) / 20)
        self.delay_s = strongest(cells.rays.delay_s) + delay_offset_s  # [cell, ray]
        turned = [strongest(cells.rays.u(facing_deg + turn)) for turn in _TURNS_DEG]
        self.u = np.stack(turned, axis=1)  # [cell, turn, ray]
        # Rays in one resolution bin would count twice, so each cell's pattern gets unit norm.
        u = strongest(cells.rays.u(facing_deg))
        delay_bins = (self.delay_s[:, None] - self.delay_s[..., None]) * sounder.bandwidth_hz
        beams = (u[:, None] - u[..., None]) * sounder.antennas / 2
        overlap = np.exp(-(delay_bins**2) - beams**2)
        norm = np.einsum("ci,cij,cj->c", amplitude, overlap, amplitude) ** 0.5
        self.weight = amplitude / norm[:, None]  # [cell, ray]

    def match(self, spectrum: Spectrum, slack_s: float) -> tuple[Floats, Ints]:
        """Returns, for each turn, the best cell's correlation with the spectrum, and that cell.

        The clock is not searched: each cell's strongest ray is put on the spectrum's peak.
        """
        amplitude = np.sqrt(np.maximum(spectrum.power - 1, 0) / max(spectrum.power.max(), 1))
        directions, delays = amplitude.shape
        step_s, peak = spectrum.delay_s[1] - spectrum.delay_s[0], amplitude.max(axis=0).argmax()
        late_s = spectrum.origin_s + spectrum.delay_s[peak] - self.delay_s[:, 0]
        if spectrum.wraps:
            late_s = (late_s + delays * step_s / 2) % (delays * step_s) - delays * step_s / 2
        cells = np.flatnonzero(~(abs(late_s) > max(slack_s, abs(late_s).min())))
        after_s = self.delay_s[cells] - self.delay_s[cells, :1]
        delay = peak + np.round(after_s / step_s).astype(int)
        weight = self.weight[cells] * (spectrum.wraps | ((delay >= 0) & (delay < delays)))
        direction = np.round((self.u[cells] + 1) * directions / 2).astype(int) % directions
        score = (amplitude[direction, delay[:, None] % delays] * weight[:, None]).sum(axis=2)
        return score.max(axis=0), cells[score.argmax(axis=0)]


def _cells_near(radio_map: RadioMap, points_m: Floats) -> RadioMap:
    kept = np.zeros(len(radio_map), bool)
    count = min(_CELLS_PER_OBSERVATION, len(radio_map))
    for point_m in points_m:
        distance_m2 = ((radio_map.xy_m - point_m) ** 2).sum(axis=1)
        kept[np.argpartition(distance_m2, count - 1)[:count]] = True
    return radio_map.take(kept)


def _wrapped_deg(angle_deg: Floats | float) -> Floats:
    return (np.asarray(angle_deg) + 180) % 360 - 180
