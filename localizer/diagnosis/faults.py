"""Faults that show in the samples themselves, without a map to compare them with."""

import math

import numpy as np
from scipy.special import gammaincinv

from localizer.arrays import Floats, Ints
from localizer.radio.given_arrays import LONGEST_TRIGGER_S
from localizer.radio.observations import Csi, Observations, PowerMaps
from localizer.radio.snapshots import DIFFERENT_DEVICES, agreement

_EXAMINED_ROWS = 32
_MOST_ZEROS = 0.25  # A recorded sample holds noise, so it is hardly ever exactly 0.
_MOST_CLIPPED = 0.01
_FULL_SCALES = (127, 128, 2047, 2048, 8191, 8192, 32767, 32768)  # Of 8, 12, 14 and 16 bits.
_FEWEST_FOR_ORDER, _STRONG_BEAMS = 8, 4
_CLEAR_PEAK = 20.0  # Times the median, which noise alone hardly ever reaches.
_LEAST_GAIN_DB = 0.3
_MANY_SNAPSHOTS = 8  # Fewer can disagree through fading and timing jitter alone.


def spread_rows(count: int, most: int) -> Ints:
    """Returns at most `most` row numbers, spread evenly over `count` rows."""
    return np.arange(min(count, most)) * count // max(min(count, most), 1)


def sample_faults(observations: Observations) -> list[str]:
    """Returns a message for each fault that a few of the observations show."""
    some = observations
    if len(some) > _EXAMINED_ROWS:
        some = some[spread_rows(len(some), _EXAMINED_ROWS)]
    found = [_clock_in_another_unit(some)]
    if isinstance(some, PowerMaps) and len(some):
        found += [_power_in_db(some) or _power_rounded_to_zero(some.power)]
    elif isinstance(some, Csi) and len(some):
        found += [_csi_without_phase(some), _csi_out_of_range(some), _unrelated_snapshots(some)]
        found += [_halves_swapped(some)]
    return [message for message in found if message]


def _clock_in_another_unit(observations: Observations) -> str | None:
    if observations.clock_sigma_s <= LONGEST_TRIGGER_S or np.isnan(observations.trigger_s).all():
        return None
    return (
        f"clock_sigma_s is {observations.clock_sigma_s:g} seconds, so the trigger says nothing "
        "about the range. If that is in nanoseconds or microseconds, convert it to seconds."
    )


def _power_in_db(maps: PowerMaps) -> str | None:
    """Most samples of a map are noise, whose spread is known both in dB and as linear power."""
    lowest, highest = maps.power.min(axis=(1, 2)), maps.power.max(axis=(1, 2))
    in_db = (lowest < 0) & (highest - lowest > 3) & (highest - lowest < 400)
    # Linear noise spreads widely, so most maps are cleared here at little cost.
    if (narrow := (lowest > 0) & (highest < 400) & (highest < 30 * lowest)).any():
        low, middle = np.quantile(maps.power[narrow], [0.1, 0.5], axis=(1, 2))
        noise_ratio = gammaincinv(maps.snapshots, 0.1) / gammaincinv(maps.snapshots, 0.5)
        too_even = 1 - low / middle < 0.7 * (1 - noise_ratio)
        spread_as_db = (middle - low) / (-10 * math.log10(noise_ratio))
        in_db[narrow] = too_even & (spread_as_db > 0.7) & (spread_as_db < 2)
    if in_db.mean() <= 0.5:
        return None
    return (
        f"power looks like dB: its values run from {lowest[in_db].min():.4g} to "
        f"{highest[in_db].max():.4g}. It must be linear power, which is 10 ** (dB / 10), with no "
        "noise floor subtracted."
    )


def _power_rounded_to_zero(power: Floats) -> str | None:
    zeros = (power == 0).mean(axis=(1, 2))
    affected = (zeros > _MOST_ZEROS) & (zeros < 1)  # A map of only zeros is `invalid` already.
    if not affected.any():
        return None
    return (
        f"{zeros[affected].mean():.1%} of the samples of power are exactly 0, so the noise level "
        "cannot be measured and the circles cannot be trusted. Weak values were probably lost to "
        "half precision, integers or a threshold. Save every sample, in single precision."
    )


def _csi_without_phase(captures: Csi) -> str | None:
    if (abs(captures.csi.imag) > 0).any() or not (abs(captures.csi.real) > 0).any():
        return None
    return "The imaginary part of csi is 0 throughout, so its phases are lost. Save both parts."


def _csi_out_of_range(captures: Csi) -> str | None:
    """Finds values that were too large or too small for the type that they were saved in."""
    parts = abs(np.ascontiguousarray(captures.csi).view(np.float32))
    peak = np.fmax.reduce(parts, axis=None)
    if peak in _FULL_SCALES and (clipped := (parts >= peak - 1).mean()) > _MOST_CLIPPED:
        return (
            f"{clipped:.0%} of the values of csi are at the integer limit of {peak:.0f}. Clipping "
            "creates paths that do not exist. Lower the gain, or save wider numbers."
        )
    if not (zero := captures.csi == 0).any():
        return None
    # Null subcarriers and dead antennas are 0 as a whole, and are no fault of the number type.
    in_use = ~zero.all(axis=2, keepdims=True) & ~zero.all(axis=3, keepdims=True)
    if not in_use.any() or (zeros := zero[in_use].mean()) <= _MOST_ZEROS:
        return None
    return (
        f"{zeros:.0%} of the samples of csi are exactly 0, and count as missing. They were "
        "probably too small for half precision or integers. Scale them up before saving them."
    )


def _halves_swapped(captures: Csi) -> str | None:
    """Finds subcarriers in FFT order, which can move fixes without flagging any.

    Swapping the halves of the band makes each path's phase jump in the middle. That lowers its
    peak in the delay profile, by up to 2.8 dB, and swapping them back restores it.
    """
    if len(captures) < _FEWEST_FOR_ORDER:
        return None
    _, place = captures.comb()
    order = np.argsort(place)
    csi = captures.csi[:, 0][..., order]
    gains_db = []
    for row in np.where(np.isfinite(csi), csi, 0):
        beams = np.fft.fft(row / (abs(row).max() or 1), axis=0)
        beams = beams[np.argsort(-(abs(beams) ** 2).sum(axis=1))[:_STRONG_BEAMS]]
        both = np.zeros((2, len(beams), 4 * (place.max() + 1)), np.complex64)
        both[..., place[order]] = beams, np.fft.fftshift(beams, axes=1)
        power = abs(np.fft.ifft(both)) ** 2
        given, swapped = power.max(axis=(1, 2))
        if min(given, swapped) > _CLEAR_PEAK * np.median(power):
            gains_db.append(10 * math.log10(swapped / given))
    # Noise favours either order alike, so the mean gain must also be far beyond chance.
    if len(gains_db) < _FEWEST_FOR_ORDER or np.mean(gains_db) < max(
        _LEAST_GAIN_DB, 3 * np.std(gains_db) / math.sqrt(len(gains_db))
    ):
        return None
    return (
        f"The paths in csi are {np.mean(gains_db):.1f} dB sharper with the two halves of the band "
        "swapped. Probably the subcarriers are in FFT order, with the carrier first, and "
        "frequency_hz is in rising order, or the reverse. Give both in the same order."
    )


def _unrelated_snapshots(captures: Csi) -> str | None:
    if captures.snapshots < _MANY_SNAPSHOTS:
        return None
    _, place = captures.comb()
    if not all(agreement(one, place) < DIFFERENT_DEVICES for one in captures.csi[:3]):
        return None
    return (
        f"The {captures.snapshots} snapshots of an observation do not show the same paths. They "
        "may be captures of different devices: check that csi has the axes [observation, "
        "snapshot, antenna, subcarrier]."
    )
