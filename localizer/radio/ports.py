"""Bringing captures into the port order of the sounder that a model was trained for."""

import numpy as np

from localizer.radio.observations import Csi, Observations
from localizer.radio.sounder import Sounder


def with_ports_of(
    sounder: Sounder, observations: Observations, carrier_hz: float | None
) -> Observations:
    """The observations with this sounder's panel, and with their ports in its order.

    They must be from the same antennas. Captures that describe none are taken to be in order.
    """
    if not isinstance(observations, Csi):
        return observations
    if observations.sounder.panel is not None:
        order = sounder.ports_in(observations.sounder.at_carrier(carrier_hz))
        assert order is not None
        if (np.diff(order) != 1).any():
            return observations.with_values(csi=observations.csi[:, :, order]).with_panel(
                sounder.panel
            )
    elif sounder.panel is None:
        return observations
    return observations.with_panel(sounder.panel)
