"""Why a fix is where it is: what was observed, what the best cell predicts, and the posterior."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from localizer.arrays import Complexes, Floats
from localizer.errors import InputError
from localizer.inference.fix import Fix
from localizer.methods.interface import Estimator, Posterior
from localizer.preparation.cleaning import prepare
from localizer.preparation.comb import power_maps_of
from localizer.radio.observations import Csi, Observations
from localizer.radio.panel import Panel
from localizer.radio.simulation import Channels
from localizer.radio.sounder import Sounder, beam_response, beam_u

_FEWEST_BEAMS = 16


@dataclass(frozen=True, kw_only=True, eq=False)
class Explanation:
    """Beam b of M looks at u = −1 + 2b/M. A panel's beams share the best cell's elevation."""

    fix: Fix
    delay_s: Floats  # [delay], on the observation's own axis
    observed: Floats  # [beam, delay], power over noise
    predicted: Floats  # [beam, delay], the best cell's mean power at its best clock shift
    posterior: Posterior
    cell_xy_m: Floats  # [cell, xy]
    station_position_m: tuple[float, float, float] | None
    true_xy_m: Floats  # [xy], NaN when unknown


def explain(estimator: Estimator, observation: Observations, fix: Fix) -> Explanation:
    if fix.status == "invalid":
        raise InputError(f"This observation cannot be explained: {fix.reason}")
    prepared = prepare(observation).observations
    channel, sounder = Channels.of(estimator.radio_map, np.array([fix.cell])), prepared.sounder
    if isinstance(prepared, Csi) and estimator.sounder.panel is not None:
        observed, by_beam = _panel_beams(prepared, estimator.sounder.panel, channel)
        delay_s = sounder.delay_s
    else:
        maps = power_maps_of(prepared)
        observed, delay_s = maps.power[0], maps.delay_s
        by_beam = abs(beam_response(channel.u[0], len(observed))) ** 2 * channel.power[0, :, None]
    predicted = _prediction(channel, by_beam, observed, delay_s, sounder)
    if sounder.panel is None:
        predicted *= 10 ** (fix.snr_db / 10) / max(predicted.sum(axis=0).max(), 1e-6)
    else:  # These beams overlap, so their sum is not the SNR.
        predicted *= (observed.max() - 1) / max(predicted.max(), 1e-6)
    return Explanation(
        fix=fix,
        delay_s=delay_s,
        observed=observed,
        predicted=1 + predicted,
        posterior=estimator.posterior(prepared),
        cell_xy_m=estimator.radio_map.xy_m,
        station_position_m=estimator.radio_map.station_position_m,
        true_xy_m=observation.true_xy_m[0],
    )


def _panel_beams(capture: Csi, panel: Panel, channel: Channels) -> tuple[Floats, Floats]:
    """The capture's power [beam, delay], and the power [ray, beam] of the cell's rays."""
    assert channel.direction is not None
    direction = panel.tilted(channel.direction[0])
    response = panel.response(direction) * np.sqrt(channel.power[0, :, None])
    up = direction[np.linalg.norm(response, axis=1).argmax(), 2]
    u = beam_u(max(_FEWEST_BEAMS, round(8 * np.ptp(panel.wavelengths[:, 1]))))
    looks = np.column_stack([np.sqrt(np.maximum(1 - u**2 - up**2, 0)), u, np.full(len(u), up)])
    weights = np.exp(-2j * np.pi * looks @ panel.wavelengths.T)
    slants = [np.equal(panel.slant_deg, slant_deg) for slant_deg in set(panel.slant_deg)]
    observed = [_beam_power(capture.csi[0][:, ports], weights[:, ports]) for ports in slants]
    by_beam = [abs(response[:, ports] @ weights[:, ports].T) ** 2 for ports in slants]
    return np.mean(observed, axis=0), np.mean(by_beam, axis=0)


def _beam_power(csi: Complexes, weights: Complexes) -> Floats:
    """[beam, delay] from [snapshot, port, subcarrier], with two delays to a resolution bin."""
    taps = scipy.fft.ifft(weights @ np.nan_to_num(csi), 2 * csi.shape[2], norm="forward")
    return (abs(taps) ** 2).sum(axis=0) / max(np.count_nonzero(~np.isnan(csi)), 1)


def _prediction(
    channel: Channels, by_beam: Floats, observed: Floats, delay_s: Floats, sounder: Sounder
) -> Floats:
    """[beam, delay]: the rays' mean power, at the clock shift that matches the observation best."""
    after_s = channel.delay_s[0] - channel.first_arrival_s[0]

    def mean_power(first_at_s: float) -> Floats:
        offset_s = sounder.nearest_alias_s(delay_s - (after_s + first_at_s)[:, None])
        return by_beam.T @ np.sinc(sounder.bandwidth_hz * offset_s) ** 2

    tried_s = np.zeros(1)
    if not sounder.first_arrival_aligned:
        # One of the cell's strongest rays makes the observation's peak.
        peak_s = delay_s[observed.max(axis=0).argmax()]
        nudge_s = np.linspace(-0.5, 0.5, 9)[:, None] / sounder.bandwidth_hz
        tried_s = (peak_s + nudge_s - after_s[np.argsort(-by_beam.sum(axis=1))[:5]]).ravel()
    return max(map(mean_power, tried_s), key=lambda power: float((power * observed).sum()))
