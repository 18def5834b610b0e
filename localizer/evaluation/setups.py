"""Setups: the map, the sounder and the view of the captures with which each method answers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from localizer.calibration.correction import corrected, corrected_ports, corrected_sounder
from localizer.calibration.records import Correction, Trained
from localizer.calibration.training import trainable
from localizer.inference.choice import choose
from localizer.inference.locating import Localizer
from localizer.maps.radio_map import RadioMap
from localizer.radio.observations import Observations
from localizer.radio.ports import with_ports_of
from localizer.radio.sounder import Sounder


@dataclass(frozen=True, eq=False)
class Setup:
    """A station's map and sounder as described, and how its hardware differs from them."""

    radio_map: RadioMap
    sounder: Sounder
    correction: Correction = field(default_factory=Correction)

    @classmethod
    def of(cls, radio_map: RadioMap, trained: Trained) -> Self:
        return cls(radio_map, trained.sounder, trained.calibration.correction)

    def as_installed(self) -> tuple[RadioMap, Sounder]:
        """Return the map and the sounder with the correction's pointing, delay and tilt."""
        return (
            corrected(self.radio_map, self.correction),
            corrected_sounder(self.sounder, self.correction),
        )

    def as_expected(self, observations: Observations) -> Observations:
        """Put the ports in the sounder's order, and take the hardware's errors out."""
        ordered = with_ports_of(self.sounder, observations, self.radio_map.carrier_hz)
        return corrected_ports(ordered, self.correction)


def setup_for_captures(
    radio_map: RadioMap, sounder: Sounder, trained: Sequence[Trained]
) -> tuple[Setup, Mapping[str, Trained]]:
    """Return the setup of the methods that are trained afresh, and each method's stored model.

    The models are those that `locate` would choose for this sounder's captures. On a panel, the
    other methods get the preferred model's correction too, because beams that are formed from
    uncalibrated ports point nowhere. The ideal line's baselines stay uncorrected, as in the paper.
    """
    sounder = sounder.at_carrier(radio_map.carrier_hz)
    serving = Localizer(radio_map, trained).serving(sounder)
    stored = {one.method: choose(serving, sounder, one.method) for one in serving}
    if not serving or serving[0].sounder.is_ideal_line:
        return Setup(radio_map, trainable(sounder)), stored
    preferred = choose(serving, sounder, None)
    described = replace(sounder, panel=preferred.sounder.panel)
    return Setup(radio_map, described, preferred.calibration.correction), stored
