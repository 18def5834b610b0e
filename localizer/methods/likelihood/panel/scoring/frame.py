"""One capture's peaks as a fixed-size record, which is how the scoring kernels take them."""

import math

import numpy as np

from localizer.methods.likelihood.panel.aperture import ANGLE_AXES, Aperture
from localizer.methods.likelihood.panel.capture.peaks import MAX_PEAKS, Peaks, log_noise_peaks
from localizer.methods.likelihood.panel.paths.records import PLACE_AXES, Record, record

_MAX_FLICKER_FREEDOM = (
    7  # Flicker is modelled roughly, so many snapshots must not make it decisive.
)

# Everything is in resolution bins, the delay too. Arrays over the peaks are padded to MAX_PEAKS.
FRAME = record(
    trigger_ns="f8",
    period_ns="f8",
    delay=("f4", MAX_PEAKS),
    direction_0=("f4", MAX_PEAKS),
    direction_1=("f4", MAX_PEAKS),
    direction_2=("f4", MAX_PEAKS),
    level=("f4", MAX_PEAKS),  # The log of the peak's power over noise, noise included.
    flicker=("f4", MAX_PEAKS),
    noise_density=("f4", MAX_PEAKS),  # Of noise peaks like this one, per bin and neper.
    # `clutter.weigh_peaks` fills in the next five, which depend on the settings.
    variance=("f4", MAX_PEAKS),  # Of the peak's place along each axis.
    log_rarity=("f4", MAX_PEAKS),  # Minus the log density of clutter like this peak.
    amplitude=("f4", MAX_PEAKS),  # On the scale of `clutter.compressed`.
    threshold_amplitude="f4",
    log_norm="f4",  # Makes a path's density integrate to 1.
    count="i4",
    streams="f4",
    slants="f4",
    flicker_freedom="f4",  # 0 with a single snapshot, which makes flicker count for nothing.
    dimensions="f4",
    threshold_level="f4",
    threshold="f4",
    log_gain="f4",  # Added to a mapped path's log power, it gives the power over noise.
    bins_per_ns="f4",
    period=("f4", PLACE_AXES),
    stagger="f4",
    width_wavelengths=("f4", PLACE_AXES),  # 0 for the delay, and for an axis that is unused.
    is_used=("f4", PLACE_AXES),
    direction_volume="f4",
    beam_count=("i4", ANGLE_AXES),  # The grid of `Peaks.leftover`.
    beams_per_bin=("f4", ANGLE_AXES),
)


def frame_of(peaks: Peaks, aperture: Aperture, trigger_s: float) -> Record:
    frame, count = np.zeros((), FRAME)[()], len(peaks.power)
    # Only the trigger's place within the period matters, and a wild one would overflow float32.
    frame["trigger_ns"] = (
        0
        if math.isnan(trigger_s)
        else math.remainder(min(max(trigger_s, -1e3), 1e3) * 1e9, peaks.period_ns)
    )
    frame["period_ns"], frame["bins_per_ns"] = peaks.period_ns, 1 / peaks.bin_ns
    frame["count"], frame["streams"] = count, peaks.streams
    frame["delay"][:count] = peaks.place[:, 0] / peaks.bin_ns
    for axis in range(ANGLE_AXES):
        frame[f"direction_{axis}"][:count] = peaks.place[:, axis + 1]
    frame["level"][:count], frame["threshold_level"] = np.log(peaks.power), np.log(peaks.threshold)
    frame["threshold"] = peaks.threshold
    frame["flicker"][:count] = peaks.flicker
    frame["slants"], frame["dimensions"] = peaks.streams / peaks.snapshots, peaks.dimensions
    frame["flicker_freedom"] = min(peaks.snapshots - 1, _MAX_FLICKER_FREEDOM)
    # The density in level is the slope of the number of peaks above that level.
    slope = np.maximum(peaks.streams * (peaks.power - 1) - peaks.dimensions / 2, 1)
    above = np.exp(log_noise_peaks(peaks.power, peaks.streams, peaks.dimensions))
    frame["noise_density"][:count] = above * slope
    frame["log_gain"] = 0.5 * math.log(max((peaks.signal**2).sum(), 1e-2))
    frame["period"] = (peaks.period_ns / peaks.bin_ns, *aperture.period_bins)
    frame["stagger"] = aperture.stagger_bins
    frame["width_wavelengths"][1:] = aperture.width_wavelengths
    frame["is_used"] = (1, *(aperture.width_wavelengths > 0))
    frame["direction_volume"] = peaks.volume_bins * peaks.bin_ns / peaks.period_ns
    frame["beam_count"], frame["beams_per_bin"] = peaks.beams.count, 1 / peaks.beams.step_bins
    return frame
