"""Which trained model serves a batch of observations, and the batch as that model expects it."""

import warnings
from collections.abc import Sequence

from localizer.calibration.records import Trained
from localizer.errors import InputError, NotTrainedError
from localizer.methods.engines import require_method, why_not_served
from localizer.radio.sounder import Sounder


def by_preference(trained: Sequence[Trained]) -> tuple[Trained, ...]:
    """The best first. Measured errors cannot be compared with simulated ones, and count more."""

    def rank(one: Trained) -> tuple[bool, float]:
        return one.calibration.basis != "measured", one.calibration.typical_error_m

    return tuple(sorted(trained, key=rank))


def serving(trained: Sequence[Trained], sounder: Sounder) -> list[Trained]:
    """The models for this sounder, in the given order.

    Captures that describe no antennas are from the ideal line if that was trained. Otherwise they
    are from the one trained panel with their number of ports.
    """
    exact = [one for one in trained if one.sounder.matches(sounder)]
    if sounder.panel is not None:
        return exact
    panels = [
        one for one in trained if one not in exact and one.sounder.matches_but_for_panel(sounder)
    ]
    names = "; ".join(dict.fromkeys(str(one.sounder.panel) for one in panels))
    if exact and panels:
        warnings.warn(
            f"These captures do not describe their antennas, so they are taken as a line of "
            f"{sounder.antennas}. If they are from the {names}, save antenna_position_m with them.",
            stacklevel=2,
        )
    elif any(one.sounder.ports_in(panels[0].sounder) is None for one in panels):
        raise InputError(
            f"These captures do not describe their antennas, and this map is trained for several "
            f"panels of {sounder.antennas} ports: {names}. Save antenna_position_m and the "
            "panel's other keys with the captures."
        )
    return exact or panels


def choose(trained: Sequence[Trained], sounder: Sounder, method: str | None) -> Trained:
    """The first model for this sounder and method, among those nearest to its bandwidth."""
    if method is not None:
        require_method(method)
    for_sounder = serving(trained, sounder)
    if fitting := [one for one in for_sounder if method in (None, one.method)]:
        return min(
            fitting,
            key=lambda one: round(abs(one.sounder.bandwidth_hz / sounder.bandwidth_hz - 1), 2),
        )
    if method and (
        reason := why_not_served(method, for_sounder[0].sounder if for_sounder else sounder)
    ):
        raise InputError(reason)
    known = "; ".join(f"{one.method} for {one.sounder}" for one in trained)
    raise NotTrainedError(
        f"This map is not trained{f' with {method}' if method else ''} for the sounder "
        f"{sounder}. It has {known or 'no model'}. Train it for this sounder."
    )
