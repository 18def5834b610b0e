"""What learning from a drive test gives."""

from dataclasses import dataclass

import numpy as np

from localizer.arrays import Floats
from localizer.calibration.records import Trained
from localizer.maps.radio_map import RadioMap

DEFAULT_POSITION_SIGMA_M = 0.1

_ERROR_FLOOR_M = 0.1  # Keeps centimetres from counting as large ratios.
_SURE_SIGMAS = 1.645  # For 95 % confidence, on one side.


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
        log_ratio = np.log((self.after_m + _ERROR_FLOOR_M) / (self.before_m + _ERROR_FLOOR_M))
        return bool(log_ratio.mean() < -_SURE_SIGMAS * log_ratio.std() / len(log_ratio) ** 0.5)
