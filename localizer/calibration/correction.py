"""Applying a `Correction`: to the map, to the sounder's panel, and to the ports of captures."""

from dataclasses import replace

import numpy as np

from localizer.calibration.records import Correction, Trained
from localizer.maps.building import merge_rays
from localizer.maps.radio_map import RadioMap
from localizer.methods.engines import engine_of
from localizer.methods.interface import Estimator
from localizer.radio.observations import Csi, Observations
from localizer.radio.sounder import Sounder


def corrected_estimator(radio_map: RadioMap, trained: Trained) -> Estimator:
    """The trained model on the map and the panel as the installed station has them."""
    correction = trained.calibration.correction
    kind = engine_of(trained.method, trained.model.format_version).estimator_class()
    sounder = corrected_sounder(trained.sounder, correction)
    return kind(corrected(radio_map, correction), sounder, trained.model)


def corrected(radio_map: RadioMap, correction: Correction) -> RadioMap:
    """The map as the installed station sees it, with the same cells in the same order."""
    if not (correction.pointing_deg or correction.delay_offset_s):
        return radio_map
    boresight_deg = radio_map.boresight_deg + correction.pointing_deg
    rays = replace(radio_map.rays, delay_s=radio_map.rays.delay_s + correction.delay_offset_s)
    first_arrival_s = radio_map.first_arrival_s + correction.delay_offset_s
    return replace(
        radio_map,
        boresight_deg=boresight_deg,
        rays=rays,
        first_arrival_s=first_arrival_s,
        atoms=merge_rays(rays, first_arrival_s, boresight_deg, radio_map.settings),
    )


def corrected_sounder(sounder: Sounder, correction: Correction) -> Sounder:
    if sounder.panel is None or not correction.tilt_deg:
        return sounder
    return replace(sounder, panel=sounder.panel.tilted_by(correction.tilt_deg))


def corrected_ports(observations: Observations, correction: Correction) -> Observations:
    """Captures as a calibrated panel would have made them. Dead ports become missing values."""
    if not (correction.port_gain_db or correction.port_order or correction.dead_ports):
        return observations
    assert isinstance(observations, Csi)
    factor = np.ones(observations.csi.shape[2], np.complex64)
    if correction.port_gain_db:
        gain_db, phase_deg = np.array([correction.port_gain_db, correction.port_phase_deg])
        factor[:] = 10 ** (-gain_db / 20) * np.exp(-1j * np.radians(phase_deg))
    order = list(correction.port_order) or list(range(len(factor)))
    with np.errstate(invalid="ignore", over="ignore"):  # Infinity makes that capture invalid.
        csi = observations.csi[:, :, order] * factor[:, None]
    csi[:, :, np.isin(order, correction.dead_ports)] = np.nan
    return observations.with_values(csi=csi)
