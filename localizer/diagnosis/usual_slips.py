"""The mistakes that people usually make in saving observations, and how to undo each."""

from collections.abc import Iterator
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localizer.arrays import Complexes, Ints
from localizer.radio.observations import Csi, Observations, PowerMaps

# The end of the sentence "They fit the map if ...", and the observations with the slip undone.
Slip = tuple[str, Observations]

_MIRRORED = "(an array that faces the opposite way looks the same)"
_TRIGGER_FACTORS = {
    "trigger_s is read as milliseconds": 1e-3,
    "trigger_s is read as microseconds": 1e-6,
    "trigger_s is read as nanoseconds": 1e-9,
    "trigger_s is multiplied by 1e3, as if it had been converted from the wrong unit": 1e3,
    "trigger_s is multiplied by 1e9, as if it had been converted to seconds twice": 1e9,
    "trigger_s is halved, as if it were a round trip": 0.5,
    "the sign of trigger_s is reversed": -1.0,
}
_FLIGHT_TIMES_S = (1e-9, 1e-4)


def usual_slips(observations: Observations) -> Iterator[Slip]:
    """Yields every slip that these observations could have, undone."""
    if isinstance(observations, Csi):
        yield from _csi_slips(observations)
    else:
        assert isinstance(observations, PowerMaps)
        yield from _power_slips(observations)
    if (known := np.isfinite(observations.trigger_s)).any():
        typical_s = np.median(abs(observations.trigger_s[known]))
        for text, factor in _TRIGGER_FACTORS.items():
            if _FLIGHT_TIMES_S[0] < abs(typical_s * factor) < _FLIGHT_TIMES_S[1]:
                yield text, observations.with_values(trigger_s=observations.trigger_s * factor)


def without_timing(observations: Observations) -> Iterator[Slip]:
    """Yields the observations without their claims about time, which then cannot be wrong."""
    if not np.isnan(observations.trigger_s).all():
        yield (
            "trigger_s is left out, so it is offset, or the devices are beyond the map's range",
            observations.with_values(trigger_s=np.full(len(observations), np.nan)),
        )
    if isinstance(observations, PowerMaps) and observations.first_arrival_aligned:
        yield (
            "first_arrival_aligned is false, so that delay 0 need not be the first arrival",
            observations.with_values(first_arrival_aligned=False),
        )


def _csi_slips(captures: Csi) -> Iterator[Slip]:
    csi, frequency_hz = captures.csi, captures.frequency_hz
    undone = {
        "csi is conjugated, or its real and imaginary parts (I and Q) are swapped": csi.conj(),
        "csi is transformed with an FFT, as if it were an impulse response": np.fft.fftshift(
            np.fft.fft(np.nan_to_num(csi), norm="ortho"), axes=3
        ),
        "the antenna and subcarrier axes are read in swapped order": _reread(csi, 0, 1, 3, 2),
    }
    if captures.snapshots > 1:
        undone["the snapshot and antenna axes are swapped"] = _reread(csi, 0, 2, 1, 3)
        text = "each observation is read in MATLAB's order, with the first axis varying fastest"
        undone[text] = _reread(csi, 0, 3, 2, 1)
    undone |= dict(_number_slips(csi))
    undone |= {text: csi[:, :, order] for text, order in _antenna_orders(captures)}
    for text, values in undone.items():
        yield text, captures.with_values(csi=np.ascontiguousarray(values, np.complex64))
    yield (
        "the order of the subcarriers is reversed, or a delay turns the phase the other way",
        captures.with_values(frequency_hz=-frequency_hz),
    )
    if (np.diff(frequency_hz) > 0).all():
        text = (
            "the subcarriers are taken in FFT order, with the carrier first and not in the middle"
        )
        yield text, captures.with_values(frequency_hz=np.fft.ifftshift(frequency_hz))
    else:
        text = "the subcarriers are taken in rising order, and not in FFT order as frequency_hz is"
        yield text, captures.with_values(frequency_hz=np.sort(frequency_hz))


def _number_slips(csi: Complexes) -> Iterator[tuple[str, NDArray[Any]]]:
    """Yields other readings of the two numbers that were taken as real and imaginary parts."""
    parts = np.ascontiguousarray(csi).view(np.float32)
    is_whole = not (parts % 1 > 0).any()
    if is_whole:  # Only integers are taken to be interleaved without an option.
        real, imag = np.split(parts, 2, axis=3)
        yield "each row of csi is read as all its real parts, then all imaginary", real + 1j * imag
    if is_whole and not (parts < 0).any():
        half = 2 ** np.floor(np.log2(np.fmax.reduce(parts, axis=None)))
        signed = np.where(parts < half, parts, parts - 2 * half).view(np.complex64)
        yield "the unsigned integers of csi are read as signed ones", signed
        yield f"an offset of {half:.0f} is taken off both parts of csi", csi - half * (1 + 1j)
    if not (csi.real < 0).any():
        in_degrees = (abs(csi.imag) > 7).any()
        phase_rad = np.radians(csi.imag) if in_degrees else csi.imag
        yield (
            "the two parts of csi are read as magnitude and phase",
            csi.real * np.exp(1j * phase_rad),
        )


def _antenna_orders(captures: Csi) -> Iterator[tuple[str, Ints]]:
    """Yields other orders of the ports: mirrored, or nested differently on a rectangular panel."""
    ports = np.arange(captures.csi.shape[2])
    panel = captures.sounder.array
    position = np.array(panel.position)
    slant = np.array([panel.slant_deg.index(one) for one in panel.slant_deg])  # In listed order.
    levels = {"slant": slant, "row": position[:, 2], "column": position[:, 1]}
    index = {k: np.unique(v.round(4), return_inverse=True)[1] for k, v in levels.items()}
    index = {name: values for name, values in index.items() if values.max() > 0}
    if len(index) < 2 or np.prod([one.max() + 1 for one in index.values()]) != len(ports):
        yield f"the order of the antennas is reversed {_MIRRORED}", ports[::-1]
        if len(ports) >= 4:
            evens_first = np.concatenate([ports[::2], ports[1::2]])
            yield "the even antennas are taken to be saved before the odd", np.argsort(evens_first)
            yield "the antennas are taken to be saved from each half in turn", evens_first
        if len(ports) >= 4 and len(ports) % 2 == 0:
            yield "the two halves of the antennas are swapped", np.fft.fftshift(ports)
            yield "the two antennas of each pair are swapped", ports ^ 1
        return
    shape = [one.max() + 1 for one in index.values()]
    port_at = np.empty(shape, int)
    port_at[tuple(index.values())] = ports
    for axis, name in enumerate(index):
        if name != "slant":  # A device's polarization is unknown, so swapped slants fit as well.
            order = np.flip(port_at, axis)[tuple(index.values())]
            yield f"the order of the antennas' {name}s is reversed", order
    for nesting in permutations(index):
        order = np.argsort(np.lexsort([index[name] for name in reversed(nesting)]))
        if (order != ports).any():
            yield f"the antennas are taken in order of {', then '.join(nesting)}", order


def _power_slips(maps: PowerMaps) -> Iterator[Slip]:
    # In dB, a peak is never many times the median, as it is in linear power.
    if np.fmax.reduce(abs(maps.power), axis=None) < min(300, 10 * np.median(abs(maps.power))):
        text = "power is converted from dB to linear power"
        linear = 10 ** ((maps.power - maps.power.max(axis=(1, 2), keepdims=True)) / 10)
        yield text, maps.with_values(power=linear, profile=None)
    power, half = maps.power, maps.power.shape[1] // 2
    mirrored = np.roll(power[:, ::-1], 1, axis=1)
    beam_orders = {
        f"the order of the beams is reversed about the centre beam {_MIRRORED}": mirrored,
        "the order of the beams is reversed": power[:, ::-1],
        "the beams are taken in FFT order, with the centre beam first": np.roll(power, half, 1),
        "the beams are taken in FFT order and reversed": np.roll(mirrored, half, 1),
    }
    for text, values in beam_orders.items():
        # The profile has no beams. It is kept, so that scores compare with a turned array's.
        yield text, maps.with_values(power=np.ascontiguousarray(values, np.float32))
    undone = {
        "the order of the delays is reversed": power[:, :, ::-1],
        "the delays are taken in FFT order": np.fft.fftshift(power, axes=2),
        "the beam and delay axes are read in swapped order": _reread(power, 0, 2, 1),
    }
    for text, values in undone.items():
        # The profile may or may not share the slip, so it is left out.
        yield text, maps.with_values(power=np.ascontiguousarray(values, np.float32), profile=None)


def _reread(values: NDArray[Any], *saved: int) -> NDArray[Any]:
    """Undoes a reshape that should have been a transpose, of axes that were saved in this order."""
    return values.reshape([values.shape[axis] for axis in saved]).transpose(np.argsort(saved))
