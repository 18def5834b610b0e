"""What learning from a drive test gives."""

from dataclasses import dataclass

import numpy as np

from localizer.arrays import Floats
from localizer.calibration.paired import error_ratio_bounds
from localizer.calibration.records import Trained
from localizer.maps.radio_map import RadioMap

DEFAULT_POSITION_SIGMA_M = 0.1

_ERROR_FLOOR_M = 0.1


@dataclass(frozen=True, kw_only=True, eq=False)
class Learning:
    """A learned map with its model, and how both did on captures that learning never saw."""

    radio_map: RadioMap
    trained: Trained  # The likelihood method, calibrated on the held-out captures.
    captures: int  # That the station heard, and that the map learned from.
    added_rays: int
    position_sigma_m: float
    before_m: Floats  # [held-out capture]: the error on the old map, once that is calibrated
    after_m: Floats  # [held-out capture]: the error on the learned map

    @property
    def has_helped(self) -> bool:
        """Whether the errors fell by more than chance would explain, in the geometric mean."""
        _, at_most = error_ratio_bounds([np.array([self.before_m, self.after_m])], _ERROR_FLOOR_M)
        return at_most < 1
