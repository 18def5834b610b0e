"""Why a fix is where it is."""

from dataclasses import dataclass

import numpy as np

from localizer.arrays import Floats
from localizer.errors import InputError
from localizer.inference.fix import Fix
from localizer.methods.interface import Estimator, Posterior
from localizer.preparation.cleaning import prepare
from localizer.preparation.comb import power_maps_of
from localizer.radio.observations import Observations, PowerMaps
from localizer.radio.simulation import Channels
from localizer.radio.sounder import Sounder, beam_response


@dataclass(frozen=True, kw_only=True, eq=False)
class Explanation:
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
        raise InputError("This observation holds unusable numbers. Explain another one.")
    prepared = prepare(observation).observations
    maps = power_maps_of(prepared)
    channel = Channels.of(estimator.radio_map, np.array([fix.cell]))
    return Explanation(
        fix=fix,
        delay_s=maps.delay_s,
        observed=maps.power[0],
        predicted=_prediction(channel, maps, prepared.sounder),
        posterior=estimator.posterior(prepared),
        cell_xy_m=estimator.radio_map.xy_m,
        station_position_m=estimator.radio_map.station_position_m,
        true_xy_m=observation.true_xy_m[0],
    )


def _prediction(channel: Channels, maps: PowerMaps, sounder: Sounder) -> Floats:
    beams = abs(beam_response(channel.u[0], maps.power.shape[1])) ** 2 * channel.power[0, :, None]

    def mean_power(first_at_s: float) -> Floats:
        after_s = channel.delay_s[0] - channel.first_arrival_s[0] + first_at_s
        offset_s = sounder.nearest_alias_s(maps.delay_s - after_s[:, None])
        return beams.T @ np.sinc(maps.bandwidth_hz * offset_s) ** 2

    tried_s = np.zeros(1)
    if not maps.first_arrival_aligned:
        # Some ray of the cell makes the observation's peak.
        peak_s = maps.delay_s[maps.power[0].max(axis=0).argmax()]
        nudge_s = np.linspace(-0.5, 0.5, 9)[:, None] / maps.bandwidth_hz
        tried_s = (peak_s + nudge_s - (channel.delay_s[0, :5] - channel.first_arrival_s[0])).ravel()
    best = max(map(mean_power, tried_s), key=lambda power: float((power * maps.power[0]).sum()))
    return 1 + best * 10 ** (maps.snr_db[0] / 10) / max(best.sum(axis=0).max(), 1e-6)
