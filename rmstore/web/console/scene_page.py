"""The console's page of a scene: its stations, and the tracks of its devices."""

from collections.abc import Sequence

import numpy as np
from fastapi import APIRouter, Depends, Request, Response

from rmstore.store.reading.browsing import browsing
from rmstore.store.reading.tracks import Record, latest_positions, scene_stations, unbroken_tracks
from rmstore.web.console.axes import Axis
from rmstore.web.console.rendering import render
from rmstore.web.http.access import needs, service_of

router = APIRouter(include_in_schema=False)

_FIXES_ON_MAP = 1000
_WIDTH, _HEIGHT = 560, 460  # Of the drawing, without its axes.
_LEAST_SPAN_M = 10.0


@router.get("/console/scene", dependencies=[Depends(needs("read", or_cookie=True))])
def scene(request: Request, name: str, device: str = "") -> Response:
    """Show a scene. `device` keeps only that device's fixes, and zooms in on them."""
    device = device.strip()
    with browsing(service_of(request).store.database) as connection:
        fixes = latest_positions(connection, name, device=device or None, limit=_FIXES_ON_MAP)
        stations = scene_stations(connection, name, fixes)
    placed = [one for one in stations if one["station_x_m"] is not None]
    points_m = [(fix["x_m"], fix["y_m"]) for fix in fixes]
    if not (device and fixes):
        points_m += [(one["station_x_m"], one["station_y_m"]) for one in placed]
    return render(
        request,
        "scene.html",
        name=name,
        device=device,
        fixes=fixes,
        stations=stations,
        placed=placed,
        tracks=unbroken_tracks(fixes),
        latest=_latest_of_each_device(fixes),
        axes=_axes_around(points_m) if points_m else None,
    )


def _latest_of_each_device(newest_first: Sequence[Record]) -> list[Record]:
    latest = {fix["device"]: fix for fix in reversed(newest_first) if fix["device"]}
    return [latest[device] for device in sorted(latest)]


def _axes_around(points_m: Sequence[tuple[float, float]]) -> tuple[Axis, Axis]:
    """Return the x and y axes, which have one scale and leave a margin around the points."""
    low_m, high_m, size = np.min(points_m, 0), np.max(points_m, 0), np.array([_WIDTH, _HEIGHT])
    half_m = 0.58 * size * (np.maximum(high_m - low_m, _LEAST_SPAN_M) / size).max()
    (left_m, bottom_m), (right_m, top_m) = (low_m + high_m) / 2 + np.array([-half_m, half_m])
    return Axis(left_m, right_m, 0, _WIDTH), Axis(bottom_m, top_m, _HEIGHT, 0)
