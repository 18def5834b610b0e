"""Draws map cells as discs to scale, so that they fill the surveyed area at any zoom."""

from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection

from localizer.arrays import Floats

_OVERLAP = 1.25  # Discs a little wider than the spacing leave few gaps.


def add_discs(axes: Axes, xy_m: Floats, spacing_m: float) -> EllipseCollection:
    diameter_m = _OVERLAP * spacing_m
    discs = EllipseCollection(
        diameter_m, diameter_m, 0, units="xy", offsets=xy_m, offset_transform=axes.transData
    )
    discs.set(linewidth=0, rasterized=True, visible=len(xy_m) > 0)
    axes.add_collection(discs, autolim=False)
    return discs
