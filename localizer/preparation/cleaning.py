"""The first step of every method: set unusable observations aside and scale noise to 1."""

from dataclasses import dataclass

import numpy as np

from localizer.arrays import Bools, Floats, Ints
from localizer.compiled import kernel
from localizer.maps.radio_map import RadioMap
from localizer.preparation.comb import beam_delay_power, on_comb, shortened
from localizer.preparation.faulty_samples import mask_faults
from localizer.preparation.noise_level import FALSE_ALARM, measure_levels, noise_exceeds
from localizer.radio.observations import Csi, Observations, PowerMaps
from localizer.radio.simulation import as_received, simulate
from localizer.radio.sounder import Condition, Sounder

SNR_LIMITS_DB = (-30.0, 70.0)  # A stated SNR beyond these is estimated instead.
_LEAST_NOISE = 1e-38  # Its inverse must fit in single precision.


@dataclass(frozen=True, eq=False)
class Prepared:
    observations: Observations  # The usable ones, with unit noise and an SNR each.
    usable: Bools  # [given observation]
    has_signal: Bools  # [usable observation]: its peak is more than noise would reach
    snr_is_given: Bools  # [usable observation]


def prepare(observations: Observations) -> Prepared:
    if isinstance(observations, Csi):
        return _prepare_csi(observations)
    assert isinstance(observations, PowerMaps)
    return _prepare_power(observations)


def simulate_prepared(
    radio_map: RadioMap,
    cells: Ints,
    sounder: Sounder,
    condition: Condition,
    rng: np.random.Generator,
) -> Observations:
    """What a method would be given for a device in each of these cells."""
    return prepare(as_received(simulate(radio_map, cells, sounder, condition, rng))).observations


def _prepare_power(maps: PowerMaps) -> Prepared:
    noise, snr_db, peak = measure_levels(maps.power, maps.snapshots)
    profile = maps.power[:, 0] if maps.profile is None else maps.profile
    usable, scale = _scales(noise, maps.trigger_s, np.ascontiguousarray(profile))
    if np.count_nonzero(usable) < len(usable):
        maps, scale, snr_db, peak = maps[usable], scale[usable], snr_db[usable], peak[usable]
    scaled = maps.with_values(
        power=maps.power * scale[:, None],
        profile=None if maps.profile is None else maps.profile * scale,
        snr_db=_given_or(maps.snr_db, snr_db),
    )
    samples = maps.power.shape[1] * maps.power.shape[2]
    has_signal = peak > noise_exceeds(maps.snapshots, FALSE_ALARM / samples)
    return Prepared(scaled, usable, has_signal, scaled.snr_db == maps.snr_db)


def _prepare_csi(captures: Csi) -> Prepared:
    captures = on_comb(captures)
    usable = mask_faults(captures.csi) & ~np.isinf(captures.trigger_s)
    captures = shortened(captures)
    power = beam_delay_power(captures.csi, 2 * len(captures.frequency_hz))
    heard_snapshots = (~np.isnan(captures.csi)).any(axis=(2, 3)).sum(axis=1)
    noise, snr_db, peak = np.full((3, len(captures)), np.nan)
    for snapshots in set(heard_snapshots[usable].tolist()):
        rows = usable & (heard_snapshots == snapshots)
        noise[rows], snr_db[rows], peak[rows] = measure_levels(power[rows], snapshots)
        peak[rows] /= noise_exceeds(snapshots, FALSE_ALARM / power[0].size)
    usable &= noise > _LEAST_NOISE
    if not usable.all():
        captures = captures[usable]
    scaled = captures.with_values(
        csi=captures.csi * (noise[usable] ** -0.5).astype(np.float32)[:, None, None, None],
        snr_db=_given_or(captures.snr_db, snr_db[usable]),
    )
    return Prepared(scaled, usable, peak[usable] > 1, scaled.snr_db == captures.snr_db)


@kernel
def _scales(noise: Floats, trigger_s: Floats, profile: Floats) -> tuple[Bools, Floats]:
    """Which power maps are usable, and [observation, 1] what scales their noise to 1."""
    usable, scale = np.empty(len(noise), np.bool_), np.empty((len(noise), 1), np.float32)
    for row in range(len(noise)):
        usable[row] = noise[row] > _LEAST_NOISE and not np.isinf(trigger_s[row])
        scale[row, 0] = 1 / noise[row]
        for sample in profile[row]:
            usable[row] &= 0 <= sample < 1e12 * noise[row]
    return usable, scale


@kernel
def _given_or(given_db: Floats, estimated_db: Floats) -> Floats:
    snr_db = estimated_db.copy()
    for row in range(len(snr_db)):
        if SNR_LIMITS_DB[0] <= given_db[row] <= SNR_LIMITS_DB[1]:
            snr_db[row] = given_db[row]
    return snr_db
