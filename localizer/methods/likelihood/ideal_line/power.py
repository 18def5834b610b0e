"""The likelihood of a power map.

A sample Y is a power averaged over S snapshots, so it nearly follows a Gamma law. With the noise
scaled to 1, the log-likelihood ratio against noise alone is

    ℓ = S · Σ [Y·(1 − 1/μ) − log μ],    μ = 1 + gain × the point's noise-free power map.

The gain starts at the SNR. The score then gets what one step towards the best gain would add.
"""

from functools import lru_cache

import numpy as np

from localizer.arrays import Bools, Floats
from localizer.compiled import inlined, kernel
from localizer.methods.likelihood.fastmath import f32, fast_log
from localizer.methods.likelihood.ideal_line.records import Record, Records
from localizer.methods.likelihood.ideal_line.sampling import moved
from localizer.methods.likelihood.ideal_line.scan import faintest_power, u_row
from localizer.methods.likelihood.ideal_line.table import Table
from localizer.radio.observations import PowerMaps
from localizer.radio.sounder import Sounder, beam_response

_PULSE_PHASES = 32
_U_ROWS_PER_BEAM = 32
_MATCHED_PER_RESOLUTION_BIN = 4  # The matched map's rows, and columns, per resolution bin.
_GAIN_TRUST = 10.0  # The SNR is a prior on the gain, worth this many measurements of it.
_SCORED_SNR = 0.5  # Fainter paths are skipped: each would add a few hundredths of a nat.
_FREE_SAMPLE_COST = 4.0  # Nats taken off per sample, so that fitting noise gains nothing.


class _Responses:
    """Tables of how a sounder responds to a path, in delay and across the beams.

    A measured delay profile is treated as one more beam, which receives every direction equally.
    """

    def __init__(self, sounder: Sounder) -> None:
        self._antennas, self._width = sounder.antennas, sounder.antennas + sounder.has_profile
        self._step = sounder.delay_step_s * sounder.bandwidth_hz
        self.taps = 2 * max(2, round(2 / self._step))
        pulses = self._pulses((np.arange(_PULSE_PHASES) + 0.5) / _PULSE_PHASES)
        # Both tables span [tap × beam], so that a path is one flat multiply-add.
        self.pulses = np.repeat(pulses, self._width, axis=1)
        self.beams = np.tile(self._beams(_U_ROWS_PER_BEAM), self.taps)
        upsampling = max(1, round(_MATCHED_PER_RESOLUTION_BIN * self._step))
        self.filters = self._pulses(np.arange(upsampling) / upsampling)
        beams = self._beams(_MATCHED_PER_RESOLUTION_BIN)
        self.response = np.sqrt((beams**2).sum(axis=1) * (pulses**2).sum(axis=1).mean())
        self.match_beams = beams / self.response[:, None]
        self.step_ns = sounder.delay_step_s * 1e9 / upsampling

    def _pulses(self, phase: Floats) -> Floats:
        """Return [phase, tap]: the power of a path that lies `phase` steps past the middle tap."""
        steps = np.arange(self.taps) - self.taps // 2 + 1 - phase[:, None]
        return (np.sinc(self._step * steps) ** 2).astype(np.float32)

    def _beams(self, rows_per_beam: int) -> Floats:
        u = np.linspace(-1, 1, rows_per_beam * self._antennas, endpoint=False)
        beams = np.column_stack([abs(beam_response(u, self._antennas)) ** 2, np.ones(len(u))])
        return np.ascontiguousarray(beams[:, : self._width], np.float32)


_responses = lru_cache(maxsize=16)(_Responses)


class PowerScorer:
    """Holds what is computed once per power map, and scores any number of points against it."""

    peaks = None

    def __init__(self, maps: PowerMaps, sounder: Sounder, row: int, per_noise: float) -> None:
        self._responses = responses = _responses(sounder)
        samples = maps.power[row]
        if maps.profile is not None:
            samples = np.concatenate([samples, maps.profile[row : row + 1]])
        self._samples = samples.T.ravel() * np.float32(per_noise)
        self._per_noise = per_noise
        self.snapshots = maps.snapshots
        self.matched = responses.match_beams @ _filtered(samples, responses.filters)
        self.response, self.step_ns = responses.response, responses.step_ns
        self.free_fit = _free_fit(self._samples, maps.snapshots)

    def score(self, table: Table, points: Records, frame: Record) -> None:
        responses = self._responses
        _score(
            table.cells,
            table.paths,
            points,
            frame,
            self._samples,
            responses.pulses,
            responses.beams,
            responses.taps,
            responses.step_ns * len(responses.filters),
            self._per_noise,
        )


@kernel
def _filtered(samples: Floats, filters: Floats) -> Floats:
    """Return [beam, fine delay]: the power above the noise, correlated with the pulse shape."""
    (beams, delays), (upsampling, taps) = samples.shape, filters.shape
    filtered = np.empty((beams, delays * upsampling), np.float32)
    excess, line = np.zeros(delays + taps, np.float32), np.zeros(delays, np.float32)
    for beam in range(beams):
        for delay in range(delays):
            excess[np.uint64(delay + taps // 2 - 1)] = samples[beam, delay] - f32(1)
        for phase in range(upsampling):
            for tap in range(taps):
                weight = filters[phase, tap]
                for delay in range(delays):
                    line[delay] += weight * excess[np.uint64(delay + tap)]
            for delay in range(delays):
                filtered[beam, np.uint64(delay * upsampling + phase)], line[delay] = line[delay], 0
    return filtered


@kernel
def _free_fit(samples: Floats, snapshots: int) -> float:
    """Return the score of a model that may put any power into any sample, without a map."""
    total = f32(0)
    for slot in range(len(samples)):
        level = samples[slot] if samples[slot] > 1 else f32(1)
        gain = f32(snapshots) * (level - f32(1) - fast_log(level)) - f32(_FREE_SAMPLE_COST)
        total += gain if gain > 0 else f32(0)
    return float(total)


@kernel
def _score(
    cells: Records,
    paths: Records,
    points: Records,
    frame: Record,
    samples: Floats,
    pulses: Floats,
    beams: Floats,
    taps: int,
    step_ns: float,
    per_noise: float,
) -> None:
    """Draw each point's noise-free power map, and score the samples that its paths reach."""
    width = pulses.shape[1] // taps
    delays = len(samples) // width
    clean = np.zeros((delays + 2 * taps) * width, np.float32)  # [delay × beam], padded by `taps`
    touched = np.zeros(delays + 2 * taps + 1, np.bool_)
    signal, seen = np.zeros(len(samples) + 64, np.float32), np.ones(len(samples) + 64, np.float32)
    per_ns, origin = f32(1 / step_ns), f32(taps // 2 + 1 - frame.start_ns / step_ns)
    snr, faintest = f32(frame.snr * per_noise), faintest_power(frame, _SCORED_SNR)
    for point in points:
        low, high = len(touched), 0
        for k in range(cells[point.cell].start, cells[point.cell].stop):
            if paths[k].power < faintest:
                break
            delay_ns, u, power = moved(paths[k], point)
            gain, place = snr * power, delay_ns * per_ns + origin
            if gain * f32(frame.snapshots) < 0.2 or not 0 <= place < delays + taps:
                continue
            first = int(place)
            phase = np.uint64((place - f32(first)) * f32(_PULSE_PHASES))
            row, at = np.uint64(u_row(u, len(beams))), np.uint64(first * width)
            for j in range(np.uint64(taps * width)):
                clean[at + j] += gain * pulses[phase, j] * beams[row, j]
            for tap in range(taps):
                touched[np.uint64(first + tap)] = True
            low, high = min(low, first), max(high, first + taps)
        used = _gather(clean, touched, samples, low, high, taps, width, signal, seen)
        point.score = _gamma_score(signal, seen, used, f32(frame.snapshots))


@inlined
def _gather(
    clean: Floats,
    touched: Bools,
    samples: Floats,
    low: int,
    high: int,
    taps: int,
    width: int,
    signal: Floats,
    seen: Floats,
) -> int:
    """Pack the samples that a path reached into two dense arrays, and return their length.

    `signal` receives the predicted power and `seen` the measured one. They are padded to a multiple
    of 32 so that the score's loop vectorizes. `clean` and `touched` are cleared for the next point.
    """
    used, run = 0, -1
    for delay in range(low, high + 1):
        if touched[delay] and run < 0:
            run = delay
        elif run >= 0 and not touched[delay]:
            begin, end = max(run, taps) * width, min(delay * width, len(samples) + taps * width)
            into, at, of = np.uint64(used), np.uint64(begin), np.uint64(begin - taps * width)
            for j in range(np.uint64(max(end - begin, 0))):
                signal[into + j], seen[into + j] = clean[at + j], samples[of + j]
            for j in range(np.uint64(run * width), np.uint64(delay * width)):
                clean[j] = 0
            used, run = used + max(end - begin, 0), -1
        touched[delay] = False
    for j in range(np.uint64(used), np.uint64(used + 32)):
        signal[j] = 0
    return (used + 31) // 32 * 32


@inlined
def _gamma_score(signal: Floats, seen: Floats, used: int, snapshots: float) -> float:
    """Return ℓ for the packed samples, plus what adjusting the gain would add to it."""
    fit, slope, information = f32(0), f32(0), f32(_GAIN_TRUST) / snapshots
    half = np.uint64(used // 2)
    for j in range(half):  # Two samples share a division and a logarithm.
        mean_a, mean_b = f32(1) + signal[j], f32(1) + signal[j + half]
        inverse = f32(1) / (mean_a * mean_b)
        share_a, share_b = signal[j] * mean_b * inverse, signal[j + half] * mean_a * inverse
        fit_a, fit_b = share_a * seen[j], share_b * seen[j + half]
        fit += fit_a + fit_b - fast_log(mean_a * mean_b)
        slope += fit_a * (f32(1) - share_a) - share_a + fit_b * (f32(1) - share_b) - share_b
        information += share_a * share_a + share_b * share_b
    ratio = max(f32(1) + slope / information, f32(0.3))
    return snapshots * (fit + information * (ratio - f32(1) - fast_log(ratio)))
