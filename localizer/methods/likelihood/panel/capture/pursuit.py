"""Fits paths to a capture one at a time, off the grid, and subtracts each from it.

A path's *place* is its delay and its three direction coordinates, all in resolution bins. Its
place is refined by Fisher scoring: a gradient step, scaled by the known curvature of a main lobe.
"""

from typing import NamedTuple

import numpy as np

from localizer.arrays import Complexes, Floats, Ints
from localizer.compiled import inlined, kernel
from localizer.methods.likelihood.fastmath import f32

# Near its top, a main lobe's power falls as 1 − LOBE_CURVATURE × (distance in bins)².
LOBE_CURVATURE = np.pi**2 / 3

_LONGEST_STEP_BINS = 0.3
_SETTLED_BINS = 0.01
_MAX_STEPS = 6
_SAME_DELAY_BINS, _MAX_RIVALS = 0.6, 3
_NEIGHBOUR_BINS = 2.5  # A new path disturbs the fit of earlier ones whose delays are this close.


class Residual(NamedTuple):
    """What is left of a capture, in the layout that the loops below vectorize on."""

    real: Floats  # [stream, slot, subcarrier]
    imaginary: Floats  # [stream, slot, subcarrier]
    present: Floats  # [stream, slot, subcarrier]
    samples: Floats  # [stream]
    slot_cycles: Floats  # [stream, slot, axis], per bin of direction
    tone_cycles: Floats  # [subcarrier], per bin of delay; evenly spaced


class _Scratch(NamedTuple):
    cosine: Floats  # [subcarrier]
    sine: Floats  # [subcarrier]
    by_slot: Complexes  # [stream, slot]
    gradient: Floats  # [delay and axes]


@kernel
def pursue(
    residual: Residual, seeds: Floats, least: float, places: Floats, gains: Complexes, count: int
) -> int:
    """Try each seed [seed, place] in turn, and add it as a path if its mean power reaches `least`.

    `places` [path, place] and `gains` [path, stream] hold `count` paths already, which are
    subtracted from the residual. Returns the new count.
    """
    streams, slots, tones = residual.real.shape
    scratch = _Scratch(
        np.empty(tones, np.float32),
        np.empty(tones, np.float32),
        np.empty((streams, slots), np.complex64),
        np.empty(4, np.float32),
    )
    before = count
    for seed in range(len(seeds)):
        if count == len(places):
            break
        places[count] = seeds[seed]
        # A seed that was only the side lobe of a path found meanwhile fails this first look.
        if _measure(residual, places[count], gains[count], scratch) < 0.6 * least:
            continue
        if _best_lobe(residual, seeds[seed + 1 :], places[count], gains[count], scratch) < least:
            continue
        _add(residual, gains[count], f32(-1), scratch)
        count += 1
    for _ in range(2):
        for path in range(count):
            if _has_new_neighbour(places, path, before, count):
                _set_phasors(residual, places[path], scratch)
                _add(residual, gains[path], f32(1), scratch)
                _measure(residual, places[path], gains[path], scratch)
                _climb(residual, places[path], gains[path], scratch)
                _add(residual, gains[path], f32(-1), scratch)
    return count


@kernel
def _best_lobe(
    residual: Residual, rivals: Floats, place: Floats, gains: Complexes, scratch: _Scratch
) -> float:
    """Climb from a place that was just measured, or from a rival seed if that leads higher.

    On the grid, a high side lobe of an irregular panel can look stronger than the main lobe.
    """
    power, best = _climb(residual, place, gains, scratch), place.copy()
    tried = 0
    for rival in rivals:
        if abs(rival[0] - best[0]) < _SAME_DELAY_BINS and tried < _MAX_RIVALS:
            place[:] = rival
            tried += 1
            if _measure(residual, place, gains, scratch) > 0.5 * power:
                rival_power = _climb(residual, place, gains, scratch)
                if rival_power > power:
                    power, best[:] = rival_power, place
    place[:] = best
    return _measure(residual, place, gains, scratch) if tried else power


@inlined
def _has_new_neighbour(places: Floats, path: int, first_new: int, count: int) -> bool:
    for other in range(0 if path >= first_new else first_new, count):
        if other != path and abs(places[other, 0] - places[path, 0]) < _NEIGHBOUR_BINS:
            return True
    return False


@kernel
def _climb(residual: Residual, place: Floats, gains: Complexes, scratch: _Scratch) -> float:
    """Move a place that was just measured to the top of its lobe. Returns the mean power there."""
    power = f32(0)
    for _ in range(_MAX_STEPS):
        longest = f32(0)
        for axis in range(4):
            step = scratch.gradient[axis] / f32(2 * LOBE_CURVATURE)
            step = min(max(step, f32(-_LONGEST_STEP_BINS)), f32(_LONGEST_STEP_BINS))
            place[axis] += step
            longest = max(longest, abs(step))
        power = _measure(residual, place, gains, scratch)
        if longest < _SETTLED_BINS:
            break
    return power


@kernel
def _measure(residual: Residual, place: Floats, gains: Complexes, scratch: _Scratch) -> float:
    """The mean power at a place. Fills in the gains, and the gradient of that power's logarithm."""
    _set_phasors(residual, place, scratch)
    streams, slots, tones = residual.real.shape
    cosine, sine, cycles = scratch.cosine, scratch.sine, residual.tone_cycles
    scratch.gradient[:] = 0
    total = f32(0)
    for stream in range(streams):
        # The sum of the matched samples, and its first moment along each axis.
        matched = by_tone = by_axis_0 = by_axis_1 = by_axis_2 = np.complex64(0)
        for slot in range(slots):
            real, imaginary = residual.real[stream, slot], residual.imaginary[stream, slot]
            sum_real = sum_imaginary = moment_real = moment_imaginary = f32(0)
            for tone in range(tones):
                turned_real = real[tone] * cosine[tone] - imaginary[tone] * sine[tone]
                turned_imaginary = real[tone] * sine[tone] + imaginary[tone] * cosine[tone]
                sum_real += turned_real
                sum_imaginary += turned_imaginary
                moment_real += turned_real * cycles[tone]
                moment_imaginary += turned_imaginary * cycles[tone]
            weight = scratch.by_slot[stream, slot].conjugate()
            value = weight * np.complex64(complex(sum_real, sum_imaginary))
            matched += value
            by_tone += weight * np.complex64(complex(moment_real, moment_imaginary))
            by_axis_0 += value * residual.slot_cycles[stream, slot, 0]
            by_axis_1 += value * residual.slot_cycles[stream, slot, 1]
            by_axis_2 += value * residual.slot_cycles[stream, slot, 2]
        gain = matched * (f32(1) / residual.samples[stream])
        gains[stream] = gain
        total += (gain.conjugate() * matched).real
        for axis, moment in enumerate((-by_tone, by_axis_0, by_axis_1, by_axis_2)):
            scratch.gradient[axis] += f32(4 * np.pi) * (gain.conjugate() * moment).imag
    for axis in range(4):
        scratch.gradient[axis] /= total + f32(1e-30)
    return total / streams


@kernel
def _add(residual: Residual, gains: Complexes, sign: float, scratch: _Scratch) -> None:
    """Add the path whose phasors are in `scratch` to the residual, or subtract it."""
    streams, slots, tones = residual.real.shape
    cosine, sine = scratch.cosine, scratch.sine
    for stream in range(streams):
        for slot in range(slots):
            gain = gains[stream] * scratch.by_slot[stream, slot] * sign
            real, imaginary = residual.real[stream, slot], residual.imaginary[stream, slot]
            present = residual.present[stream, slot]
            for tone in range(tones):
                real[tone] += present[tone] * (gain.real * cosine[tone] + gain.imag * sine[tone])
            for tone in range(tones):
                imaginary[tone] += present[tone] * (
                    gain.imag * cosine[tone] - gain.real * sine[tone]
                )


@kernel
def _set_phasors(residual: Residual, place: Floats, scratch: _Scratch) -> None:
    """exp(+j2π f τ) by subcarrier, which undoes the delay, and the direction's phase by port."""
    cycles, cosine, sine = residual.tone_cycles, scratch.cosine, scratch.sine
    # Powers of one phasor, in double precision, cost far less than a sine for each subcarrier.
    first_rad = 2 * np.pi * np.float64(place[0]) * cycles[0]
    step_rad = 2 * np.pi * np.float64(place[0]) * (cycles[-1] - cycles[0]) / (len(cycles) - 1)
    phasor, turn = np.exp(1j * first_rad), np.exp(1j * step_rad)
    for tone in range(len(cycles)):
        cosine[tone], sine[tone] = phasor.real, phasor.imag
        phasor *= turn
    for stream in range(len(scratch.by_slot)):
        for slot in range(scratch.by_slot.shape[1]):
            along = residual.slot_cycles[stream, slot]
            angle = f32(2 * np.pi) * (
                along[0] * place[1] + along[1] * place[2] + along[2] * place[3]
            )
            scratch.by_slot[stream, slot] = complex(np.cos(angle), np.sin(angle))


@kernel
def local_maxima(power: Floats, count: Ints, least: float) -> tuple[Ints, Ints]:
    """The beams and delays at which `power` [beam, delay] has a local maximum above `least`."""
    beams, delays = power.shape
    found_beams, found_delays = [], []
    for beam in range(beams):
        for delay in range(delays):
            level = power[beam, delay]
            if level < least or level < max(
                power[beam, delay - 1], power[beam, (delay + 1) % delays]
            ):
                continue
            stride, is_top = beams, True
            for along in count:
                stride //= along
                index = beam // stride % along
                for other in ((index + 1) % along, (index - 1) % along):
                    is_top &= level >= power[beam + (other - index) * stride, delay]
            if is_top:
                found_beams.append(beam)
                found_delays.append(delay)
    return np.array(found_beams, np.int64), np.array(found_delays, np.int64)
