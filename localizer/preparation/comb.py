"""CSI on a regular comb of bounded length, and the power map that it holds."""

import math
import warnings

import numpy as np
import scipy.fft

from localizer.arrays import Bools, Complexes, Floats
from localizer.maps.radio_map import RadioMap
from localizer.radio.observations import Csi, Observations, PowerMaps
from localizer.radio.sounder import Sounder, beam_u, steering

MAX_TONES = 512  # A longer comb only adds delays that no path reaches.


def on_comb(captures: Csi) -> Csi:
    """Subcarriers ascending, without gaps and centred on 0, with NaN where nothing was given.

    Moving the centre only turns each path's phase, which is unknown anyway.
    """
    spacing_hz, tone = captures.comb()
    count = math.prod(_fold(int(tone.max()) + 1))
    if np.array_equal(tone, np.arange(count)):
        csi = captures.csi.copy()
    else:
        csi = np.full((*captures.csi.shape[:3], count), np.nan, np.complex64)
        csi[..., tone] = captures.csi
    return captures.with_values(csi=csi, frequency_hz=_centred_hz(count, spacing_hz))


def shortened(captures: Csi) -> Csi:
    """At most `MAX_TONES` subcarriers over the same band: just the delays around each peak.

    The new period divides the old one, so delays that wrapped alike still do.
    """
    count = len(captures.frequency_hz)
    factor, kept = _fold(count)
    if factor == 1:
        return captures
    spacing_hz = captures.frequency_hz[1] - captures.frequency_hz[0]
    present = ~np.isnan(captures.csi)
    profile = beam_delay_power(captures.csi, count).max(axis=1)
    start = _without_aliases(profile, present).argmax(axis=1) - kept // 4
    taps = scipy.fft.ifft(np.where(present, captures.csi, np.complex64(0)))
    window = (start[:, None, None, None] + np.arange(kept)) % count
    csi = scipy.fft.fft(np.take_along_axis(taps, window, axis=3))
    nearby = np.roll(present, factor // 2, axis=3).reshape(*csi.shape, factor).sum(axis=4)
    csi[nearby <= nearby.mean(axis=3, keepdims=True) / 2] = np.nan
    return captures.with_values(
        csi=csi,
        frequency_hz=_centred_hz(kept, factor * spacing_hz),
        trigger_s=captures.trigger_s + start / (count * spacing_hz),
    )


def _without_aliases(profile: Floats, present: Bools) -> Floats:
    """The profiles [observation, delay], with only the true copy of a profile that repeats.

    Snapshots that each use every n-th subcarrier repeat n times. The copy near delay 0 is true.
    """
    tones = np.arange(profile.shape[1])
    for row, measured in enumerate(present.sum(axis=2) > 0):
        comb = np.gcd.reduce((tones - measured.argmax(axis=1)[:, None])[measured])
        if comb > 1 and measured.sum(axis=1).max() < measured.any(axis=0).sum():
            period = len(tones) // comb
            profile[row, period - period // 4 : len(tones) - period // 4] = 0
    return profile


def as_prepared(sounder: Sounder) -> Sounder:
    """The sounder that a method meets once long combs are shortened; cheaper to simulate."""
    if sounder.kind != "csi" or sounder.delay_count <= 2 * MAX_TONES:
        return sounder
    factor, kept = _fold(sounder.delay_count // 2)
    return Sounder.csi(
        antennas=sounder.antennas,
        bandwidth_hz=factor * kept * sounder.subcarrier_spacing_hz,
        subcarriers=kept,
        clock_sigma_s=sounder.clock_sigma_s,
        panel=sounder.panel,
    )


def warn_if_aliased(radio_map: RadioMap, sounder: Sounder) -> None:
    span_s = float(np.ptp(radio_map.first_arrival_s))
    if span_s > sounder.period_s:
        warnings.warn(
            f"First arrivals alias: they span {span_s * 1e9:.0f} ns on this map, and subcarriers "
            f"{sounder.subcarrier_spacing_hz / 1e3:.5g} kHz apart repeat every "
            f"{sounder.period_s * 1e9:.0f} ns. The clock cannot tell such ranges apart; "
            "use closer subcarriers or a smaller map.",
            stacklevel=3,
        )


def power_maps_of(captures: Observations) -> PowerMaps:
    """Power maps as they are. CSI, on its comb, as one whole period; noise keeps its power."""
    if isinstance(captures, PowerMaps):
        return captures
    assert isinstance(captures, Csi)
    sounder = captures.sounder
    return PowerMaps(
        power=beam_delay_power(captures.csi, sounder.delay_count),
        delay_s=sounder.delay_s,
        bandwidth_hz=sounder.bandwidth_hz,
        snapshots=captures.snapshots,
        trigger_s=captures.trigger_s,
        snr_db=captures.snr_db,
        x_m=captures.x_m,
        y_m=captures.y_m,
        clock_sigma_s=captures.clock_sigma_s,
    )


def beam_delay_power(csi: Complexes, delays: int) -> Floats:
    """[observation, beam, delay], with `delays` samples in one period."""
    antennas, present = csi.shape[2], ~np.isnan(csi)
    beams = steering(beam_u(antennas), antennas).conj() @ np.where(present, csi, np.complex64(0))
    taps = scipy.fft.ifft(beams, delays, norm="forward", overwrite_x=True)
    scale = antennas / np.maximum(present.sum(axis=(1, 2, 3)), 1)
    return (abs(taps) ** 2).sum(axis=1) * scale.astype(np.float32)[:, None, None]


def _fold(tones: int) -> tuple[int, int]:
    """How many subcarriers become one, and how many are left."""
    factor = math.ceil(tones / MAX_TONES)
    return factor, math.ceil(tones / factor)


def _centred_hz(count: int, spacing_hz: float) -> Floats:
    return (np.arange(count) - count // 2) * spacing_hz
