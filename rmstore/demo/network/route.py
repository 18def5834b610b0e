"""Where the phone walks: west from the Baptistery, round a block, and back into the square."""

from itertools import pairwise

import numpy as np

from localizer.arrays import Floats

STEP_M, SPEED_M_S = 1.4, 1.4
# Every leg runs along x or y, and is a whole number of steps long.
_CORNERS_M = ((-21.9, -58.7), (-107.3, -58.7), (-107.3, 7.1), (-56.9, 7.1), (-56.9, -36.3))


def legs_m() -> list[Floats]:
    """Return the points [point, xy] of each straight leg, in the order of walking."""
    return [
        np.linspace(start, end, round(np.linalg.norm(end - start) / STEP_M), endpoint=False)
        for start, end in pairwise(np.array(_CORNERS_M))
    ]
