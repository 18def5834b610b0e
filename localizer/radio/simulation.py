"""Simulated observations. They are rendered from raw rays, never from merged atoms."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from localizer.arrays import Complexes, Floats, Ints, Selection, chunks_of, padded
from localizer.errors import InputError
from localizer.maps.radio_map import FIRST_ARRIVAL_RANGE_DB, RadioMap
from localizer.radio.observations import Csi, Observations, PowerMaps
from localizer.radio.panel import Panel, leaving_directions
from localizer.radio.phones import at_random_heights, draw_fields
from localizer.radio.sounder import Condition, Sounder, beam_response, steering, unit_phasor

_CHUNK_SAMPLES = 1 << 19  # Temporaries of this size stay in the processor's cache.


@dataclass(frozen=True, kw_only=True, eq=False)
class Channels:
    """Receivers' rays as the array sees them. Unused slots have power 0."""

    xy_m: Floats  # [receiver, xy]
    power: Floats  # [receiver, ray], linear; the strongest is 1
    delay_s: Floats  # [receiver, ray], absolute
    u: Floats  # [receiver, ray], as the ideal line sees it
    # Only a panel needs these two.
    direction: Floats | None = None  # [receiver, ray, xyz], level, with x along the boresight
    arrival_zenith_deg: Floats | None = None  # [receiver, ray], NaN where unknown

    @classmethod
    def of(cls, radio_map: RadioMap, cells: Selection = slice(None)) -> Self:
        rays = radio_map.rays.take(cells)
        power_db = padded(rays.offsets, rays.power_db, -np.inf)
        by_axis = leaving_directions(rays, radio_map.boresight_deg).T
        return cls(
            direction=np.stack([padded(rays.offsets, axis) for axis in by_axis], axis=2),
            arrival_zenith_deg=padded(rays.offsets, rays.aoa_zenith_deg, np.nan),
            xy_m=radio_map.xy_m[cells],
            power=10 ** ((power_db - power_db.max(axis=1, keepdims=True)) / 10),
            delay_s=padded(rays.offsets, rays.delay_s),
            u=padded(rays.offsets, rays.u(radio_map.boresight_deg)),
        )

    def __len__(self) -> int:
        return len(self.xy_m)

    def __getitem__(self, rows: Selection) -> Self:
        return replace(self, **{k: v[rows] for k, v in vars(self).items() if v is not None})

    @property
    def first_arrival_s(self) -> Floats:
        """[receiver]"""
        floor = self.power.max(axis=1, keepdims=True) * 10 ** (-FIRST_ARRIVAL_RANGE_DB / 10)
        return np.where(self.power >= floor, self.delay_s, np.inf).min(axis=1)


def simulate(
    radio_map: RadioMap,
    cells: Ints,
    sounder: Sounder,
    condition: Condition,
    rng: np.random.Generator,
) -> Observations:
    """One observation of each of these cells, with its true position and SNR."""
    sounder = sounder.at_carrier(radio_map.carrier_hz)
    return render(Channels.of(radio_map, cells), sounder, condition, rng)


def render(
    channels: Channels, sounder: Sounder, condition: Condition, rng: np.random.Generator
) -> Observations:
    """Each ray draws a uniform phase per snapshot, and the noise has unit power.

    The ideal line hears the rays exactly as traced, as in the paper. A described panel hears a
    phone, which is held at another height and with another polarization.
    """
    if not len(channels) or condition.snapshots < 1 or not abs(condition.snr_db) < 200:
        raise InputError(
            f"Cannot simulate {len(channels)} observations at {condition}. Ask for at least one "
            "observation and one snapshot, at an SNR between -200 and 200 dB."
        )
    if condition.clock_sigma_s:
        sounder = replace(sounder, clock_sigma_s=condition.clock_sigma_s)
    one_chunk = _render_csi if sounder.kind == "csi" else _render_power
    samples = condition.snapshots * sounder.antennas * sounder.delay_count
    step = max(1, _CHUNK_SAMPLES // samples)
    chunks = [one_chunk(one, sounder, condition, rng) for one in chunks_of(channels, step)]
    observations = Observations.concatenate(chunks)
    return observations.with_values(
        trigger_s=observations.trigger_s + (0 if condition.synchronized else np.nan),
        snr_db=np.full(len(channels), float(condition.snr_db)),
        x_m=channels.xy_m[:, 0].copy(),
        y_m=channels.xy_m[:, 1].copy(),
        clock_sigma_s=sounder.clock_sigma_s,
    )


def as_received(observations: Observations) -> Observations:
    """Simulated observations without the SNR of CSI, which real receivers seldom report.

    A method must be fitted and calibrated on the SNR that it estimates, as it will be in service.
    """
    if isinstance(observations, PowerMaps):
        return observations
    return observations.with_values(snr_db=np.full(len(observations), np.nan))


def _render_power(
    channels: Channels, sounder: Sounder, condition: Condition, rng: np.random.Generator
) -> Observations:
    origin_s = channels.first_arrival_s
    if not sounder.first_arrival_aligned:
        # Such a receiver opens its window somewhat ahead of the signal.
        lead_s = rng.uniform(0.04, 0.2, len(channels)) * np.ptp(sounder.delay_s)
        origin_s = origin_s - lead_s - sounder.delay_start_s
    pulse = _pulses(channels.delay_s - origin_s[:, None], sounder.delay_s, sounder.bandwidth_hz)
    gain = _gains(channels, pulse, condition, rng)  # [receiver, snapshot, ray]
    by_beam = gain[:, :, None] * beam_response(channels.u, sounder.antennas).swapaxes(1, 2)[:, None]
    return PowerMaps(
        power=_noisy_mean_power(by_beam, pulse, rng),
        profile=_noisy_mean_power(gain[:, :, None], pulse, rng)[:, 0]
        if sounder.has_profile
        else None,
        delay_s=sounder.delay_s,
        bandwidth_hz=sounder.bandwidth_hz,
        snapshots=condition.snapshots,
        first_arrival_aligned=sounder.first_arrival_aligned,
        trigger_s=origin_s + rng.normal(0, sounder.clock_sigma_s, len(channels)),
    )


def _render_csi(
    channels: Channels, sounder: Sounder, condition: Condition, rng: np.random.Generator
) -> Observations:
    count, frequency_hz = len(channels), sounder.frequency_hz
    if sounder.panel is None:
        by_port = steering(channels.u, sounder.antennas)
    else:
        channels, by_port = _as_phones(channels, sounder.panel, rng)
    strongest_s = np.take_along_axis(channels.delay_s, channels.power.argmax(1)[:, None], 1)
    around_s = np.arange(-24, 72) * sounder.delay_step_s
    pulse = _pulses(channels.delay_s - strongest_s, around_s, sounder.bandwidth_hz)
    gain = _gains(channels, pulse, condition, rng)
    if condition.synchronized:
        bias_s = rng.normal(0, sounder.clock_sigma_s, count)
    else:
        bias_s = rng.uniform(0, sounder.period_s, count)
    turns = (channels.delay_s + bias_s[:, None])[..., None] * frequency_hz
    tones = unit_phasor(-2 * np.pi * (turns - turns.round())) / np.float32(len(frequency_hz) ** 0.5)
    by_antenna = gain[:, :, None] * by_port.swapaxes(1, 2)[:, None]
    clean = by_antenna.reshape(count, -1, gain.shape[-1]) @ tones
    noise = rng.standard_normal((*clean.shape, 2), np.float32) * np.float32(0.5**0.5)
    csi = clean + noise.view(np.complex64)[..., 0]
    return Csi(
        csi=csi.reshape(count, condition.snapshots, sounder.antennas, -1),
        frequency_hz=frequency_hz,
        trigger_s=np.zeros(count),
    ).with_panel(sounder.panel)


def _as_phones(
    channels: Channels, panel: Panel, rng: np.random.Generator
) -> tuple[Channels, Complexes]:
    """The rays with the power that the panel receives, and [receiver, ray, port] of unit norm."""
    assert channels.direction is not None
    assert channels.arrival_zenith_deg is not None
    delay_s, direction = at_random_heights(
        channels.delay_s, channels.direction, channels.arrival_zenith_deg, rng
    )
    slant_rad = np.radians(panel.slant_deg, dtype=np.float32)
    by_port = draw_fields(channels.arrival_zenith_deg, rng) @ [np.cos(slant_rad), np.sin(slant_rad)]
    by_port *= panel.response(panel.tilted(direction))
    amplitude = np.linalg.norm(by_port, axis=2)
    power = channels.power * amplitude**2
    heard = replace(channels, delay_s=delay_s, power=power / power.max(axis=1, keepdims=True))
    return heard, by_port / amplitude[..., None].clip(1e-20)


def _pulses(delay_s: Floats, grid_s: Floats, bandwidth_hz: float) -> Floats:
    """[receiver, ray, delay]"""
    return np.sinc((bandwidth_hz * (grid_s - delay_s[..., None])).astype(np.float32))


def _gains(
    channels: Channels, pulse: Floats, condition: Condition, rng: np.random.Generator
) -> Complexes:
    """[receiver, snapshot, ray], scaled so that the clean profile peaks at the SNR."""
    peak = (channels.power[:, None] @ pulse**2).max(axis=2)
    amplitude = np.sqrt(channels.power * 10 ** (condition.snr_db / 10) / np.maximum(peak, 1e-6))
    phase_rad = 2 * np.pi * rng.random((len(channels), condition.snapshots, amplitude.shape[1]))
    return amplitude.astype(np.float32)[:, None] * unit_phasor(phase_rad)


def _noisy_mean_power(gain: Complexes, pulse: Floats, rng: np.random.Generator) -> Floats:
    """[receiver, beam, delay] from gains [receiver, snapshot, beam, ray].

    White noise looks the same in any basis of the snapshots. In the one along the signal, a
    single snapshot holds all of it and the others add up to a Gamma variable.
    """
    count, snapshots, beams, rays = gain.shape
    parts = np.concatenate([gain.real, gain.imag], axis=1).reshape(count, -1, rays) @ pulse
    parts = parts.reshape(count, 2 * snapshots, beams, -1)
    energy = np.einsum("rsbt,rsbt->rbt", parts, parts)
    along = np.sqrt(energy) + np.float32(0.5**0.5) * rng.standard_normal(energy.shape, np.float32)
    across = rng.standard_gamma(snapshots - 0.5, energy.shape, np.float32)
    return (along**2 + across) / np.float32(snapshots)
