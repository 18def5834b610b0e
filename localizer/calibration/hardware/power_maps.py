"""A line array's pointing error and fixed delay, from power maps, which have no phases."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.spatial import KDTree

from localizer.arrays import Complexes, Floats, padded
from localizer.calibration.hardware.ports import MAX_POINTING_DEG
from localizer.calibration.records import Correction
from localizer.maps.radio_map import RadioMap
from localizer.preparation.comb import power_maps_of
from localizer.radio.observations import Observations
from localizer.radio.simulation import Channels
from localizer.radio.sounder import Sounder, beam_response

_WINDOW = 96  # Delay samples kept around a capture's peak.
_TEMPLATE_SNR = 10.0  # Higher would let a few loud captures outvote the rest.


def fit_to_power_maps(radio_map: RadioMap, captures: Sequence[Observations]) -> Correction:
    """Compare prepared, labelled captures with the cells at their true positions."""
    tree = KDTree(radio_map.xy_m, balanced_tree=False)
    batches = [_Comparison.of(radio_map, tree, batch) for batch in captures]
    pointing_deg = 0.0
    for step_deg, reach_deg in ((2.0, MAX_POINTING_DEG), (0.4, 2.0)):
        tried_deg = pointing_deg + np.arange(-reach_deg, reach_deg + 0.1, step_deg)
        fits = np.array([sum(one.fit(deg)[0].sum() for one in batches) for deg in tried_deg])
        pointing_deg = float(tried_deg[0] + step_deg * _peak_place(fits[None])[0])
    lags_s = np.concatenate([one.fit(pointing_deg)[1] for one in batches])
    return Correction(pointing_deg=pointing_deg, delay_offset_s=_clear_centre(lags_s))


@dataclass(frozen=True, eq=False)
class _Comparison:
    """A window of each capture beside the rays of its nearest cell."""

    cells: RadioMap
    spectrum: Complexes  # [capture, beam, frequency], of the window's excess over noise
    pulse: Floats  # [capture, ray, delay]: power, with the strongest ray on the capture's peak
    lag_s: Floats  # [capture]: how much later than the map that is; NaN when unsynchronized
    sounder: Sounder

    @classmethod
    def of(cls, radio_map: RadioMap, tree: KDTree, batch: Observations) -> "_Comparison":
        sounder, maps = batch.sounder, power_maps_of(batch)
        cells = radio_map.take(tree.query(batch.true_xy_m)[1])
        channels = Channels.of(cells)
        peak = maps.power.max(axis=1).argmax(axis=1)
        around = np.arange(_WINDOW) - _WINDOW // 3
        sample = peak[:, None] + around
        excess = np.take_along_axis(maps.power, sample[:, None] % sounder.delay_count, axis=2) - 1
        excess *= ((sample >= 0) & (sample < sounder.delay_count))[:, None]
        excess /= np.maximum(excess.max(axis=(1, 2), keepdims=True), _TEMPLATE_SNR)
        after_s = channels.delay_s - channels.delay_s[:, :1]
        offset_s = around * sounder.delay_step_s - after_s[..., None]
        pulse = channels.power[..., None] * np.sinc(sounder.bandwidth_hz * offset_s) ** 2
        return cls(
            cells=cells,
            spectrum=scipy.fft.rfft(excess, 2 * _WINDOW),
            pulse=pulse.astype(np.float32),
            lag_s=maps.trigger_s + maps.delay_s[peak] - channels.delay_s[:, 0],
            sounder=sounder,
        )

    def fit(self, pointing_deg: float) -> tuple[Floats, Floats]:
        """[capture] twice: the correlation at the best lag, and that lag in seconds."""
        rays = self.cells.rays
        u = padded(rays.offsets, rays.u(self.cells.boresight_deg + pointing_deg))
        beams = abs(beam_response(u, self.spectrum.shape[1])) ** 2
        template = beams.swapaxes(1, 2) @ self.pulse
        template /= np.linalg.norm(template, axis=(1, 2), keepdims=True)
        product = (self.spectrum * scipy.fft.rfft(template, 2 * _WINDOW).conj()).sum(axis=1)
        by_lag = scipy.fft.fftshift(scipy.fft.irfft(product), axes=1)
        lag_s = self.lag_s + (_peak_place(by_lag) - _WINDOW) * self.sounder.delay_step_s
        return by_lag.max(axis=1), lag_s


def _peak_place(values: Floats) -> Floats:
    """[row]: each row's maximum, placed between samples by a parabola."""
    peak = values[:, 1:-1].argmax(axis=1)[:, None] + 1
    left, centre, right = np.take_along_axis(values, peak + np.arange(-1, 2), axis=1).T
    shift = (right - left) / np.maximum(2 * (2 * centre - left - right), 1e-12)
    return peak[:, 0] + shift.clip(-1, 1)


def _clear_centre(lags_s: Floats) -> float:
    """The robust mean of the lags, or 0 when clock noise alone could explain it."""
    lags_s = lags_s[np.isfinite(lags_s)]
    if len(lags_s) < 3:
        return 0.0
    away_s = abs(lags_s - np.median(lags_s))
    inliers_s = lags_s[away_s <= 4 * np.median(away_s)]
    clear = abs(inliers_s.mean()) > 2.5 * inliers_s.std() / np.sqrt(len(inliers_s))
    return float(inliers_s.mean()) if clear else 0.0
