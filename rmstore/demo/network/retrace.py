"""Trace the bundled files of the network demo again. This needs Sionna RT."""

from dataclasses import replace

import numpy as np

from localizer.maps.survey import Survey
from rmstore.demo.network.route import STEP_M, legs_m
from rmstore.demo.network.site import EAST, MASTS, SPACING_M, Mast
from rmstore.formats import write_ray_table
from rmstore.formats.sionna.tracing import TraceSettings, trace_survey
from rmstore.formats.survey.assembly import flat_survey

_WINDOW_M = (-120, -64, -10, 10)
_MAP = TraceSettings(spacing_m=SPACING_M, samples=100_000)
_WALK = replace(_MAP, spacing_m=STEP_M, seed=1)


def retrace() -> None:
    for mast in MASTS:
        if mast != EAST:
            write_ray_table(mast.map_file, _trace(mast, _WINDOW_M, _MAP))
        # A window that is narrower than the spacing holds a single line of receivers.
        windows = [(*leg.min(axis=0), *leg.max(axis=0) + STEP_M / 2) for leg in legs_m()]
        write_ray_table(mast.walk_file, _joined([_trace(mast, one, _WALK) for one in windows]))


def _trace(mast: Mast, window_m: tuple[float, ...], settings: TraceSettings) -> Survey:
    return trace_survey(
        "florence",
        station_position_m=mast.position_m,
        window=window_m,
        carrier_hz=3.5e9,
        settings=settings,
    )


def _joined(surveys: list[Survey]) -> Survey:
    columns = [one.rays.columns() for one in surveys]
    whole = flat_survey(
        np.concatenate([one.position_m for one in surveys]),
        np.concatenate([np.diff(one.rays.offsets) for one in surveys]),
        {name: np.concatenate([one[name] for one in columns]) for name in columns[0]},
    )
    return replace(surveys[0], position_m=whole.position_m, rays=whole.rays)


if __name__ == "__main__":
    retrace()
